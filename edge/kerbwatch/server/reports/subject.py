"""Everything that a report says about one station and period, read from the database."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from kerbwatch.core.array_averaging import Readings
from kerbwatch.core.averaging import HOUR_S, year_start
from kerbwatch.core.config import Site
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.calibration.entry import Calibration
from kerbwatch.models.calibration.state import SensorState
from kerbwatch.models.intervals.summary import Summary, total
from kerbwatch.models.standards.assessment import Assessment, Scope, assess
from kerbwatch.server.reports.readings import station_readings, years_needed
from kerbwatch.server.store.calibrations import calibrations, sensor_states
from kerbwatch.server.store.reader import ALL_TIME, Period, Reader
from kerbwatch.server.store.rollups import Rollups


@dataclass(frozen=True)
class Subject:
    station: str
    site: Site
    scope: Scope
    period: Period
    hours: list[Summary]
    readings: dict[str, Readings]
    results: dict[str, Assessment]
    sensors: list[SensorState]  # at the period's end
    calibrations: list[Calibration]

    @property
    def seconds(self) -> int:
        return self.period.end - self.period.start

    @cached_property
    def total(self) -> Summary:
        return total(self.period.start, self.hours)

    def local(self, unix_s: float) -> datetime:
        return datetime.fromtimestamp(unix_s, self.scope.zone)


def load_subject(
    reader: Reader, station: str, site: Site, scope: Scope, asked: Period, now: int
) -> Subject:
    """An open end of the period is where the data ends. Time still to come is no gap."""
    needed = years_needed(scope, asked)
    all_hours = Rollups(reader, station, site.timezone).hours(needed)
    if scope.year:
        asked = Period(max(asked.start, year_start(scope.year, scope.zone)), needed.end)
    hours = [hour for hour in all_hours if hour.start >= asked.start]
    if not hours:
        raise KerbwatchError(f"{station}: nothing is stored for that period")
    last_hour = Period(hours[-1].start, min(hours[-1].start + HOUR_S, asked.end))
    last = list(reader.intervals(station, last_hour))[-1:]
    data_end = last[0].end if last else last_hour.end
    period = Period(
        hours[0].start if asked.start == ALL_TIME.start else asked.start,
        data_end if asked.end == ALL_TIME.end else min(asked.end, max(now, data_end)),
    )
    readings = station_readings(reader, station, all_hours, scope.standard)
    measured = any(len(own.start) for own in readings.values())
    return Subject(
        station,
        site,
        scope,
        period,
        hours,
        readings,
        assess(readings, scope) if measured else {},
        sensor_states(reader.db, last[0], data_end) if last else [],
        calibrations(reader.db, station),
    )
