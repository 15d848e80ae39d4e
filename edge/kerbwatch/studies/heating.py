"""Heating degree-days, and the daily temperatures that they come from."""

from datetime import date, datetime, timedelta

import numpy as np

from kerbwatch.core.array_averaging import Floats, average_by
from kerbwatch.files.tables import Table, read_times

BASE_C = 16.5
_WEIGHTS = (0.6, 0.3, 0.1)  # of today, yesterday and the day before
_MAX_GAP_DAYS = 3


def degree_days(temperatures_c: Floats, base_c: float = BASE_C) -> Floats:
    """Degree-days of consecutive days. The days before the first are taken to be like it."""
    padded = np.concatenate([temperatures_c[:1], temperatures_c[:1], temperatures_c])
    return np.maximum(0.0, base_c - np.convolve(padded, _WEIGHTS, "valid"))


def daily_temperatures(table: Table) -> tuple[list[date], Floats]:
    """Each day's mean, from daily or finer readings."""
    names = ("temperature", "mean_temperature", "tavg", "tmean")
    column = table.index(*names, catalogue=True, first=True)
    times = read_times(table)
    values = table.in_unit(table.measurements(column), column, "c", *names)
    for row in np.flatnonzero(abs(values) > 70)[:1]:
        raise table.error(f"{values[row]:g} °C is no air temperature", int(row), column)
    known = ~np.isnan(values)
    if not known.any():
        raise table.error("there are no temperatures", column=column)
    days = np.array([datetime.fromtimestamp(t, times.zone).toordinal() for t in times.start[known]])
    seen, day_of_row = np.unique(days, return_inverse=True)
    means = average_by(day_of_row, values[known], len(seen))
    for at in np.flatnonzero(np.diff(seen) > _MAX_GAP_DAYS + 1)[:1]:
        after = date.fromordinal(seen[at])
        raise table.error(f"more than {_MAX_GAP_DAYS} days are missing after {after}")
    every = np.arange(seen[0], seen[-1] + 1)
    if len(every) > len(seen):
        table.note(f"{len(every) - len(seen)} missing days are interpolated")
    first = date.fromordinal(seen[0])
    return [first + timedelta(later) for later in range(len(every))], np.interp(every, seen, means)
