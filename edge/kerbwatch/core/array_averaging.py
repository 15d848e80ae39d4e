"""From readings to means of minutes, hours and local days. NaN is a mean with too little data."""

from dataclasses import dataclass, replace
from datetime import datetime, tzinfo
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from kerbwatch.models.standards.current import HOUR_S, MIN_SHARE

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

DAY_S = 86_400


@dataclass(frozen=True)
class Readings:
    """One quantity's valid values. Each covers `seconds` of an interval of `step_s` at `start`.

    `maxima_of` marks values that are each a day's highest mean over that period, such as `8h`.
    """

    start: Floats
    seconds: Floats
    values: Floats
    step_s: float
    unit: str | None
    maxima_of: str | None = None


@dataclass(frozen=True)
class Calendar:
    """Every hour of some whole years, as a zone's clocks show it."""

    start: Integers  # Unix seconds
    clock_hour: Integers
    day: Integers  # counted from the first
    dates: NDArray[np.datetime64]  # of each day

    @property
    def year_of_day(self) -> Integers:
        return self.dates.astype("datetime64[Y]").astype(np.int64) + 1970

    @property
    def month_of_day(self) -> Integers:
        """From 0."""
        return self.dates.astype("datetime64[M]").astype(np.int64) % 12

    @property
    def year(self) -> Integers:
        return self.year_of_day[self.day]


def year_start(year: int, zone: tzinfo) -> int:
    return int(datetime(year, 1, 1, tzinfo=zone).timestamp())


@lru_cache(maxsize=4)
def calendar_of(first_year: int, last_year: int, zone: tzinfo) -> Calendar:
    starts = range(year_start(first_year, zone), year_start(last_year + 1, zone), HOUR_S)
    local = [datetime.fromtimestamp(start, zone) for start in starts]
    days = np.array([moment.toordinal() for moment in local]) - local[0].toordinal()
    dates = np.datetime64(f"{first_year}-01-01") + np.arange(days[-1] + 1)
    return Calendar(np.array(starts), np.array([moment.hour for moment in local]), days, dates)


def grouped_means(
    groups: Integers, values: Floats, weights: Floats, needed: Floats, unit: str | None
) -> Floats:
    """The mean in each group whose weights reach its entry in `needed`; of energy for decibels."""
    present = ~np.isnan(values) & (groups >= 0) & (groups < len(needed))
    groups, values, weights = groups[present], values[present], weights[present]
    held = np.bincount(groups, weights, len(needed)).astype(float)
    held[(held < needed - 1e-6) | (held == 0)] = np.nan
    amounts = 10 ** (np.minimum(values, 300) / 10) if unit == "db" else values
    means = np.bincount(groups, amounts * weights, len(needed)) / held
    # Rounded, so that the mean of values at a limit is not a hair above it.
    return np.asarray(10 * np.log10(means) if unit == "db" else means, np.float64).round(9)


def mean_of(values: Floats, unit: str | None) -> float | None:
    valid = values[~np.isnan(values)]
    if not len(valid):
        return None
    groups = np.zeros(len(valid), np.int64)
    return float(grouped_means(groups, valid, np.ones(len(valid)), np.ones(1), unit)[0])


def block_means(readings: Readings, calendar: Calendar, span_s: int) -> Floats:
    """Means over an hour, or an even part of one, for the whole calendar."""
    blocks = ((readings.start - calendar.start[0]) // span_s).astype(np.int64)
    needed = np.full(len(calendar.start) * HOUR_S // span_s, MIN_SHARE * span_s)
    return grouped_means(blocks, readings.values, readings.seconds, needed, readings.unit)


def hourly_means(readings: Readings, calendar: Calendar) -> Floats:
    """A reading longer than an hour stands for each of the hours that it spans."""
    if readings.step_s <= HOUR_S:
        return block_means(readings, calendar, HOUR_S)
    if readings.step_s == DAY_S:  # a local day has 23 to 25 hours
        days = calendar.day[((readings.start - calendar.start[0]) // HOUR_S).astype(np.int64)]
        once = np.ones(len(calendar.dates))
        daily = grouped_means(days, readings.values, np.ones(len(days)), once, readings.unit)
        return np.take(daily, calendar.day)
    count = round(readings.step_s / HOUR_S)
    spread = replace(
        readings,
        start=np.add.outer(readings.start, np.arange(count) * HOUR_S).ravel(),
        seconds=np.full(count * len(readings.start), float(HOUR_S)),
        values=np.repeat(readings.values, count),
    )
    return block_means(spread, calendar, HOUR_S)


def running_means(hourly: Floats, hours: int, unit: str | None) -> Floats:
    """Each hour's mean together with the hours before it."""
    groups = np.add.outer(np.arange(len(hourly)), np.arange(hours)).ravel()
    needed = np.full(len(hourly), MIN_SHARE * hours)
    return grouped_means(groups, np.repeat(hourly, hours), np.ones(len(groups)), needed, unit)


def daily_means(
    hourly: Floats, calendar: Calendar, unit: str | None, clock_hours: tuple[int, int] | None = None
) -> Floats:
    """Over whole days, or between two clock hours. A night belongs to the day on which it ends."""
    first, last = clock_hours or (0, 24)
    hour = calendar.clock_hour
    if first < last:
        days = np.where((first <= hour) & (hour < last), calendar.day, -1)
    else:
        days = np.where(hour >= first, calendar.day + 1, np.where(hour < last, calendar.day, -1))
    needed = np.full(len(calendar.dates), MIN_SHARE * ((last - first) % 24 or 24))
    return grouped_means(days, hourly, np.ones(len(hourly)), needed, unit)


def daily_highest(hourly: Floats, calendar: Calendar) -> Floats:
    highest = np.full(len(calendar.dates), np.nan)
    np.fmax.at(highest, calendar.day, hourly)
    held = np.bincount(calendar.day, ~np.isnan(hourly))
    return np.where(held >= MIN_SHARE * 24, highest, np.nan)


def daily_highest_8h(hourly: Floats, calendar: Calendar, unit: str | None) -> Floats:
    """A running mean belongs to the day on which it ends: the first is 17:00 to 01:00."""
    return daily_highest(running_means(hourly, 8, unit), calendar)


def vector_mean_deg(directions: Floats, weights: Floats) -> float | None:
    """None in a calm, or where the winds cancel."""
    angles = np.radians(directions)
    east, north = np.nansum(weights * np.sin(angles)), np.nansum(weights * np.cos(angles))
    if np.hypot(east, north) <= 1e-9 * np.nansum(weights):
        return None
    return round(float(np.degrees(np.arctan2(east, north))), 9) % 360
