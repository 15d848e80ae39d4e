"""Each day's US AQI of one pollutant, summed up over a period."""

from collections import Counter

import numpy as np
from msgspec import Struct

from kerbwatch.core.units import US_CONDITIONS, convert
from kerbwatch.models.standards.aqi import category, scales
from kerbwatch.models.standards.averaging import (
    DAY_S,
    Calendar,
    Floats,
    Readings,
    daily_highest,
    daily_highest_8h,
    daily_means,
)
from kerbwatch.models.standards.current import HOUR_S


class DailyIndex(Struct):
    """The highest daily US AQI, and the number of days in each category."""

    highest: int
    days: dict[str, int]


def daily_index(
    name: str, readings: Readings, hourly: Floats, calendar: Calendar, year: int | None
) -> DailyIndex | None:
    by_day = np.full(len(calendar.dates), -1)
    for scale in (scale for key, scale in scales().items() if key.partition("-")[0] == name):
        period = scale.averaging.replace(" ", "")
        if period == (readings.maxima_of or "24h") and readings.step_s <= DAY_S:
            daily = daily_means(hourly, calendar, None)
        elif readings.step_s > HOUR_S:
            continue
        elif period == "8h":
            daily = daily_highest_8h(hourly, calendar, None)
        else:
            daily = daily_highest(hourly, calendar)
        daily = convert(daily, readings.unit or "", scale.unit, gas=name, conditions=US_CONDITIONS)
        for day in np.flatnonzero(np.isfinite(daily)):
            index = scale.index(float(daily[day]))
            by_day[day] = max(by_day[day], -1 if index is None else index)
    chosen = by_day[calendar.year_of_day == year] if year else by_day
    indices = sorted(chosen[chosen >= 0].tolist())
    return DailyIndex(indices[-1], dict(Counter(map(category, indices)))) if indices else None
