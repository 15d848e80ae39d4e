"""A stored station as readings to assess. Flagged values are left out."""

from array import array
from collections.abc import Collection, Iterable

import numpy as np

from kerbwatch.core.array_averaging import Readings
from kerbwatch.core.averaging import HOUR_S, year_start
from kerbwatch.core.quantities import POLLUTANTS, QUANTITIES, channel_order
from kerbwatch.core.units import parse_unit
from kerbwatch.files.tables.quantities import fits
from kerbwatch.models.intervals.summary import Summary
from kerbwatch.models.standards.assessment import WIND_DIRECTION, WIND_SPEED, Scope
from kerbwatch.models.standards.limits import Standard
from kerbwatch.server.store.reader import Period, Reader

_WIND = {QUANTITIES[name].channel: name for name in (WIND_SPEED, WIND_DIRECTION)}


def years_needed(scope: Scope, period: Period) -> Period:
    """The part of `period` that the scope's year rests on, which can reach into earlier years."""
    if scope.year is None:
        return period
    years = max((limit.years for limit in scope.standard.limits), default=1)
    first = year_start(scope.year - years + 1, scope.zone) - 24 * HOUR_S  # for running means
    return Period(max(period.start, first), min(period.end, year_start(scope.year + 1, scope.zone)))


def assessed_channels(hours: Iterable[Summary]) -> dict[str, str]:
    """The channel that holds each quantity."""
    found: dict[str, str] = {}
    for name in sorted({name for hour in hours for name in hour.channels}, key=channel_order):
        quantity, _, unit = name.rpartition("_")
        if name in _WIND or (
            quantity in POLLUTANTS and parse_unit(unit) == unit and fits(quantity, unit)
        ):
            found.setdefault(_WIND.get(name, quantity), name)
    return found


def station_readings(
    reader: Reader, station: str, hours: list[Summary], standard: Standard
) -> dict[str, Readings]:
    """Hourly means, or single records where health bands or a limit of minutes need them."""
    channels = assessed_channels(hours)
    brief = {limit.pollutant for limit in standard.limits if limit.window_s < HOUR_S}
    brief |= {band.pollutant for band in standard.bands}
    single = _records(reader, station, hours, [channels[name] for name in brief & set(channels)])
    readings = {}
    for quantity, name in channels.items():
        means = ((hour, hour.mean(name)) for hour in hours)
        rows = [(h.start, h.channels[name].seconds, mean) for h, mean in means if mean is not None]
        start, seconds, values = np.array(rows, float).reshape(-1, 3).T
        step_s = float(HOUR_S)
        records = np.array(single.get(name, ()), float).reshape(-1, 3).T
        if records[1].sum() >= seconds.sum() > 0:  # not so once old records have been deleted
            start, seconds, values = records
            step_s = min(float(np.median(seconds)), HOUR_S)
        readings[quantity] = Readings(start, seconds, values, step_s, name.rpartition("_")[2])
    return readings


def _records(
    reader: Reader, station: str, hours: list[Summary], channels: Collection[str]
) -> dict[str, "array[float]"]:
    """Each channel's start, seconds and value, one record after another."""
    if not channels:
        return {}
    rows = {name: array("d") for name in channels}
    for interval in reader.intervals(station, Period(hours[0].start, hours[-1].start + HOUR_S)):
        for name, value in interval.usable_values().items():
            if name in rows:
                rows[name].extend((interval.start or 0, interval.record.seconds, value))
    return rows
