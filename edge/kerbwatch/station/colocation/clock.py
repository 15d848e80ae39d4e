"""Looks for a clock offset between sensor and reference."""

from datetime import tzinfo

import numpy as np

from kerbwatch.station.colocation.pairing import Pairs, Readings, pair

LONGEST_OFFSET_S = 14 * 3600  # as far as a time zone lies from UTC
_SHORT_OFFSETS_S = (60, 120, 180, 300, 600, 900, 1200, 2700)
_CLEARLY_BETTER = 0.8  # of the variance left unexplained


def _unexplained(pairs: Pairs) -> float:
    """The share of the reference's variance that a straight line misses."""
    if len(pairs) < 5 * (pairs.signals.shape[1] + 1) or not np.ptp(pairs.reference):
        return 1.0
    signals = pairs.signals - pairs.signals.mean(axis=0)
    reference = pairs.reference - pairs.reference.mean()
    slopes = np.linalg.lstsq(signals, reference)[0]
    return float(np.var(reference - signals @ slopes) / np.var(reference))


def likely_offset_s(
    sensor: Readings, reference: Readings, every_s: int | None, zone: tzinfo, until: float
) -> int | None:
    """What to add to the reference's times for a clearly better fit before `until`, if anything."""

    def paired(offset_s: int) -> Pairs:
        pairs = pair(sensor, reference.shifted(offset_s), every_s, zone)
        return pairs.select(pairs.start < until)

    finest_s = min(sensor.step_s, reference.step_s)
    span_s = every_s or max(sensor.step_s, reference.step_s)
    sizes = [*_SHORT_OFFSETS_S, *range(1800, LONGEST_OFFSET_S + 1, 1800)]
    as_given = paired(0)
    best, least = None, min(0.5, _CLEARLY_BETTER * _unexplained(as_given) - 1e-9)
    for size in sizes:
        if size < max(finest_s, span_s / 4) or (finest_s >= 600 and size % finest_s):
            continue
        for offset_s in (size, -size):
            pairs = paired(offset_s)
            if 2 * len(pairs) > len(as_given) and (share := _unexplained(pairs)) < least:
                best, least = offset_s, share
    return best
