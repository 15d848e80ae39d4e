"""Concentrations from many sources: for one hour, or the mean of many.

The mean is linear in the plume. So the hours' plumes are turned to their winds and averaged first,
and each source is then summed once, as for a single hour.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np

from kerbwatch.studies.dispersion.plume import ANGLES, DISTANCES_M
from kerbwatch.studies.dispersion.sources import Curves, RoadRelease, Source, StackRelease
from kerbwatch.studies.dispersion.weather import Air, Floats

_UG_PER_G = 1e6
_ROUNDING_UG_M3 = 1e-9
_RECEPTORS_AT_ONCE = 20_000
_SOURCES_AT_ONCE = 100
_BINS_AT_ONCE = 32
_BIN_FROM_KINDS = 100


@dataclass(frozen=True)
class Hour:
    air: Air
    wind_from_deg: float
    start: float | None = None
    ozone_ppb: float | None = None

    @property
    def downwind_rad(self) -> float:
        return math.radians(270 - self.wind_from_deg)


def one_hour(
    sources: Sequence[Source], hour: Hour, receptors: Floats, curves: Curves, index: int = 0
) -> Floats:
    """µg/m³ at each row of x, y and z. `index` picks the hour among the sources' rates."""
    total = np.zeros(len(receptors))
    for release, members, height_m, chosen in _batches(sources, receptors):
        table = release.plume(hour.air, curves, height_m).table()
        for source in members:
            rate = source.rates[index if len(source.rates) > 1 else 0]
            total[chosen] += rate * _reach(source, table, hour.downwind_rad, receptors[chosen])
    return _in_micrograms(total)


def mean_of_hours(
    sources: Sequence[Source], hours: Sequence[Hour], receptors: Floats, curves: Curves
) -> Floats:
    """The mean in µg/m³, with hours of like weather sharing a plume."""
    bins = _weather_bins(hours)
    turns = np.array([hour.downwind_rad for hour in hours]) - hours[0].downwind_rad
    total = np.zeros(len(receptors))
    for release, members, height_m, chosen in _batches(sources, receptors):
        patterns, which = _patterns(members, len(hours))
        # Turning a plume to each hour's wind is a convolution over angle.
        spectra = np.zeros((ANGLES // 2 + 1, len(patterns), len(DISTANCES_M)), complex)
        for first in range(0, len(bins), _BINS_AT_ONCE):
            some = bins[first : first + _BINS_AT_ONCE]
            plumes = [np.fft.rfft(release.plume(air, curves, height_m).table()) for air, _ in some]
            roses = [np.fft.rfft(_roses(turns[rows], patterns[:, rows])) for _, rows in some]
            by_angle = np.ascontiguousarray(np.transpose(plumes, (2, 0, 1)))
            spectra += np.ascontiguousarray(np.transpose(roses, (2, 1, 0))) @ by_angle
        for source, pattern in zip(members, which, strict=True):
            table = np.maximum(np.fft.irfft(spectra[:, pattern].T), 0) / len(hours)
            reach = _reach(source, table, hours[0].downwind_rad, receptors[chosen])
            total[chosen] += source.rates.mean() * reach
    return _in_micrograms(total)


def _batches(
    sources: Sequence[Source], receptors: Floats
) -> Iterator[tuple[RoadRelease | StackRelease, list[Source], float, np.typing.NDArray[np.intp]]]:
    """Sources and receptors that share a plume."""
    by_release = defaultdict(list)
    for source in sources:
        if source.rates.any():
            by_release[source.release].append(source)
    for height_m in np.unique(receptors[:, 2]):
        chosen = np.flatnonzero(receptors[:, 2] == height_m)
        for release, members in by_release.items():
            for first in range(0, len(members), _SOURCES_AT_ONCE):
                yield release, members[first : first + _SOURCES_AT_ONCE], float(height_m), chosen


def _reach(source: Source, table: Floats, downwind_rad: float, receptors: Floats) -> Floats:
    starts = range(0, len(receptors), _RECEPTORS_AT_ONCE)
    parts = (receptors[first : first + _RECEPTORS_AT_ONCE] for first in starts)
    return np.concatenate([source.reach(table, downwind_rad, part) for part in parts])


def _in_micrograms(grams_m3: Floats) -> Floats:
    values = grams_m3 * _UG_PER_G
    return np.where(values < _ROUNDING_UG_M3, 0.0, values)


def _patterns(sources: Sequence[Source], hours: int) -> tuple[Floats, list[int]]:
    """The distinct courses of emission through time, each with a mean of 1, and each source's."""
    numbers: dict[bytes, int] = {}
    which = []
    for source in sources:
        pattern = np.broadcast_to(source.rates / source.rates.mean(), hours).round(9)
        which.append(numbers.setdefault(pattern.tobytes(), len(numbers)))
    return np.array([np.frombuffer(pattern) for pattern in numbers]), which


def _roses(turns_rad: Floats, weights: Floats) -> Floats:
    """For each row of weights, their sum by angle."""
    share, whole = np.modf(turns_rad * (ANGLES / (2 * np.pi)) % ANGLES)
    roses = np.zeros((ANGLES, len(weights)))
    np.add.at(roses, whole.astype(np.intp) % ANGLES, (weights * (1 - share)).T)
    np.add.at(roses, (whole.astype(np.intp) + 1) % ANGLES, (weights * share).T)
    return roses.T


def _weather_bins(hours: Sequence[Hour]) -> list[tuple[Air, list[int]]]:
    """Each bin's mean weather and its hours. Few kinds of weather are kept as they are."""
    binned = len({hour.air for hour in hours}) > _BIN_FROM_KINDS
    rows = defaultdict(list)
    for row, hour in enumerate(hours):
        rows[_bin_of(hour.air) if binned else hour.air].append(row)
    return [(_mean_air([hours[row].air for row in members]), members) for members in rows.values()]


def _bin_of(air: Air) -> object:
    return (
        round(math.log(air.wind_ms) / 0.2),
        round(math.log(air.friction_ms / air.wind_ms) / 0.25),
        round(math.asinh(200 * air.inverse_obukhov_per_m) / 0.4),
        round(math.log(air.mixing_height_m) / 0.6),
        air.stability,
        air.calm,
    )


def _mean_air(airs: Sequence[Air]) -> Air:
    # Concentration goes inversely with the wind and the depth of the air.
    return replace(
        airs[0],
        wind_ms=1 / fmean(1 / air.wind_ms for air in airs),
        friction_ms=1 / fmean(1 / air.friction_ms for air in airs),
        inverse_obukhov_per_m=fmean(air.inverse_obukhov_per_m for air in airs),
        mixing_height_m=1 / fmean(1 / air.mixing_height_m for air in airs),
        temperature_c=fmean(air.temperature_c for air in airs),
    )
