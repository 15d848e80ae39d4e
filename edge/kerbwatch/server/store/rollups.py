"""Reads a station's sums by local hour and day. What is not rolled up yet is summed on the spot."""

import sqlite3
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from zoneinfo import ZoneInfo

from kerbwatch.core.averaging import DAY_S, HOUR_S, day_start, hour_start
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.intervals.summary import Means, Summary, hourly_means, total
from kerbwatch.server.store.reader import ALL_TIME, Period, Reader
from kerbwatch.server.store.rollups_codec import RollupCodec

QUARTER_S = 900
# With more new records than this, the index by time finds a station's own sooner than a scan.
_SCAN_RECORDS = 20_000
_STATION_ID = "(SELECT id FROM stations WHERE name = ?1)"


class RollupsBehindError(KerbwatchError):
    """An exact answer would take longer than the caller is willing to wait."""


def invalidate(db: sqlite3.Connection, station: str, period: Period = ALL_TIME) -> None:
    """Call it in the transaction that changes the period's records. Any process may."""
    db.execute(
        "INSERT OR REPLACE INTO rollup_stale (station_id, start)"
        f" SELECT DISTINCT station_id, start - start % {QUARTER_S} FROM records"
        f" WHERE station_id = {_STATION_ID} AND start >= ?2 AND start < ?3",
        (station, *period),
    )


@contextmanager
def snapshot(db: sqlite3.Connection) -> Iterator[None]:
    """Reads in the block see one state of the database."""
    db.execute("SAVEPOINT snapshot")
    try:
        yield
    finally:
        db.execute("RELEASE snapshot")


class Rollups:
    """A read gives the hours or days that start in the period and have records, each one whole.

    It raises `RollupsBehindError` sooner than sum more than `max_stale_hours` from their records.
    """

    def __init__(
        self, reader: Reader, station: str, timezone: str, max_stale_hours: int | None = None
    ) -> None:
        self.zone = ZoneInfo(timezone)
        self._reader = reader
        self._db = reader.db
        self._station = station
        self._max_stale_hours = max_stale_hours
        self._codec = RollupCodec()

    def hours(self, period: Period = ALL_TIME) -> list[Summary]:
        with snapshot(self._db):
            return self.hours_afresh(period, self._stale_hours(period))

    def days(self, period: Period = ALL_TIME) -> list[Summary]:
        with snapshot(self._db):
            stored = self._stored("rollup_days", "summary", period)
            days = {start: self._codec.unpack_summary(blob) for start, blob in stored}
            for start, hours in self._stale_days(Period(period.start, period.end + 2 * DAY_S)):
                if period.start <= start < period.end:
                    days[start] = total(start, hours)
        return [days[start] for start in sorted(days)]

    def hourly_means(self, period: Period, names: Collection[str] | None = None) -> Means:
        """Of every channel, `flow_per_hour` and `speed_kmh`. Far quicker than `hours`."""
        found: Means = {}
        with snapshot(self._db):
            stored = self._stored("rollup_days", "means", Period(period[0] - 2 * DAY_S, period[1]))
            parts = [self._codec.unpack_means(blob, names) for _, blob in stored]
            for start in self._stale_hours(period):
                hour = self.hours_afresh(Period(start, start + 1), [start])
                for part in parts:
                    for means in part.values():
                        means.pop(start, None)
                parts.append(hourly_means(hour))
        for part in parts:
            for name, means in part.items():
                if names is None or name in names:
                    found.setdefault(name, {}).update(means)
        return {
            name: {start: means[start] for start in sorted(means) if period[0] <= start < period[1]}
            for name, means in found.items()
        }

    def hours_afresh(self, period: Period, stale: Iterable[int]) -> list[Summary]:
        """The stored hours, with those in `stale` summed from their records."""
        stored = self._stored("rollup_hours", "summary", period)
        hours = {start: self._codec.unpack_summary(blob) for start, blob in stored}
        for start in stale:
            intervals = self._reader.intervals(self._station, Period(start, start + HOUR_S))
            # Where clocks change by half an hour, an hour can be shorter than that.
            own = (each for each in intervals if hour_start(each.start or 0, self.zone) == start)
            fresh = total(start, map(Summary.of, own))
            # An hour whose records were deleted for their age keeps its sums.
            if fresh.records >= (hours[start].records if start in hours else 1):
                hours[start] = fresh
        return [hours[start] for start in sorted(hours)]

    def day_of(self, unix_s: int) -> Period:
        return Period(day_start(unix_s, self.zone), day_start(unix_s, self.zone, 1))

    def _stale_days(self, period: Period) -> Iterator[tuple[int, list[Summary]]]:
        for day, stale in groupby(self._stale_hours(period), self.day_of):
            if hours := self.hours_afresh(day, stale):
                yield day.start, hours

    def _aligned(self) -> bool:
        query = f"SELECT timezone FROM rollup_zones WHERE station_id = {_STATION_ID}"
        return bool(self._db.execute(query, (self._station,)).fetchone() == (self.zone.key,))

    def _stored(self, table: str, column: str, period: Period) -> list[tuple[int, bytes]]:
        if not self._aligned():
            return []
        return self._db.execute(
            f"SELECT start, {column} FROM {table}"
            f" WHERE station_id = {_STATION_ID} AND start >= ?2 AND start < ?3",
            (self._station, *period),
        ).fetchall()

    def _stale_hours(self, period: Period) -> list[int]:
        marked = 0
        if self._aligned():
            (marked,) = self._db.execute("SELECT marked FROM rollup_cursor").fetchone()
        few = self._reader.last_id() - marked < _SCAN_RECORDS
        within = f"station_id = {_STATION_ID} AND start >= ?2 AND start < ?3"
        quarters = self._db.execute(
            f"SELECT start FROM rollup_stale WHERE {within}"
            f" UNION SELECT start - start % {QUARTER_S} FROM records"
            f" {'NOT INDEXED' if few else 'INDEXED BY records_by_time'} WHERE {within} AND id > ?4",
            (self._station, period.start, period.end + HOUR_S, marked),
        )
        hours = {hour_start(start, self.zone) for (start,) in quarters}
        stale = sorted(start for start in hours if period.start <= start < period.end)
        if self._max_stale_hours is not None and len(stale) > self._max_stale_hours:
            raise RollupsBehindError(
                f"{len(stale):,} hours of {self._station} are still being summed; try again shortly"
            )
        return stale
