"""Brings a sensor's signals and a reference onto the same intervals, and finds clock offsets."""

from dataclasses import dataclass, replace
from datetime import datetime, tzinfo

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.array_averaging import Floats, average_by
from kerbwatch.core.averaging import Averaging
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.quantities import averaging_of
from kerbwatch.files.tables import quantity_of


@dataclass(frozen=True)
class Readings:
    """One instrument's complete rows, in time order, with a column for each name."""

    start: Floats
    step_s: float
    names: tuple[str, ...]
    units: tuple[str | None, ...]
    values: Floats

    def averaging(self, column: int) -> Averaging:
        return averaging_of(quantity_of(self.names[column]), self.units[column])

    def complete(self) -> "Readings":
        kept = np.isfinite(self.values).all(axis=1)
        return replace(self, start=self.start[kept], values=self.values[kept])

    def shifted(self, seconds: float) -> "Readings":
        return replace(self, start=self.start + seconds)


@dataclass(frozen=True)
class Pairs:
    start: Floats
    signals: Floats
    reference: Floats

    def __len__(self) -> int:
        return len(self.start)

    def select(self, rows: NDArray[np.bool_]) -> "Pairs":
        return Pairs(self.start[rows], self.signals[rows], self.reference[rows])


def pair(sensor: Readings, reference: Readings, every_s: int | None, zone: tzinfo) -> Pairs:
    """Means over `every_s`, or else over the longer of the two instruments' intervals."""
    slower = sensor if sensor.step_s > reference.step_s else reference
    if every_s and every_s < 0.95 * slower.step_s:
        raise KerbwatchError(
            f"--every is shorter than the {slower.step_s:g} s between the values of"
            f" {slower.names[0]!r}"
        )
    if sensor.step_s == reference.step_s:
        ours, theirs = _shared(sensor, reference)
        # On one clock, both means are taken over the very same minutes.
        if 2 * len(ours.start) >= _rows_within(sensor, reference):
            if not every_s:
                return Pairs(ours.start, ours.values, theirs.values[:, 0])
            sensor, reference = ours, theirs
    span_s = every_s or slower.step_s
    phase_s = _phase_s(slower, span_s, zone)
    ours, theirs = _shared(_means(sensor, span_s, phase_s), _means(reference, span_s, phase_s))
    return Pairs(ours.start, ours.values, theirs.values[:, 0])


def _shared(first: Readings, second: Readings) -> tuple[Readings, Readings]:
    start, ours, theirs = np.intersect1d(first.start, second.start, True, return_indices=True)
    return (
        replace(first, start=start, values=first.values[ours]),
        replace(second, start=start, values=second.values[theirs]),
    )


def _rows_within(first: Readings, second: Readings) -> int:
    """How many rows the two could share: those of the sparser, while both were running."""
    begin = max(first.start[0], second.start[0])
    end = min(first.start[-1], second.start[-1])
    return min(int(((each.start >= begin) & (each.start <= end)).sum()) for each in (first, second))


def _phase_s(slower: Readings, span_s: float, zone: tzinfo) -> float:
    """Spans follow the local clock, unless that would cut the slower one's intervals in two."""
    offset = datetime.fromtimestamp(slower.start[0], zone).utcoffset()
    phase_s = -(offset.total_seconds() if offset else 0.0) % span_s
    remainders, counts = np.unique((slower.start - phase_s) % slower.step_s, return_counts=True)
    on_a_grid = 2 * counts.max() > counts.sum() and slower.step_s >= span_s / 4
    return phase_s + float(remainders[counts.argmax()]) if on_a_grid else phase_s


def _means(readings: Readings, span_s: float, phase_s: float) -> Readings:
    if not len(readings.start):
        return readings
    # An interval that lies across two spans counts in the one that holds its middle.
    spans = (readings.start + 0.499 * readings.step_s - phase_s) // span_s
    numbers, slots = np.unique(spans, return_inverse=True)
    rows_a_span = span_s / readings.step_s
    means = [
        average_by(slots, values, len(numbers), readings.averaging(column), expected=rows_a_span)
        for column, values in enumerate(readings.values.T)
    ]
    start = numbers * span_s + phase_s
    return replace(readings, start=start, step_s=span_s, values=np.column_stack(means)).complete()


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
