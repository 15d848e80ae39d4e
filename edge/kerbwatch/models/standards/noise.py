"""Lden and its parts, from hourly levels on the local clock."""

import math

import numpy as np
from msgspec import Struct

from kerbwatch.models.standards.averaging import Floats, Integers, grouped_means
from kerbwatch.models.standards.current import LEAST_SHARE

_PENALTIES_DB = (0, 5, 10)


class NoiseLevels(Struct, frozen=True):
    """In dB(A); None with too little data."""

    lday: float | None
    levening: float | None
    lnight: float | None
    lden: float | None


def noise_levels(hourly: Floats, clock_hour: Integers, starts: tuple[int, int, int]) -> NoiseLevels:
    """`starts` are the clock hours at which day, evening and night begin.

    Each part needs three quarters of its hours among those given, and of one day's at least.
    """
    day, evening, night = starts
    lengths = (evening - day, night - evening, 24 + day - night)
    parts = np.searchsorted(np.cumsum(lengths), (clock_hour - day) % 24, side="right")
    needed = LEAST_SHARE * np.maximum(np.bincount(parts, minlength=3), lengths)
    means = grouped_means(parts, hourly, np.ones(len(hourly)), needed, "db").tolist()
    energy = sum(
        hours * 10 ** ((level + penalty) / 10)
        for hours, level, penalty in zip(lengths, means, _PENALTIES_DB, strict=True)
    )
    levels = (*means, 10 * math.log10(energy / 24))
    return NoiseLevels(*(None if math.isnan(level) else level for level in levels))
