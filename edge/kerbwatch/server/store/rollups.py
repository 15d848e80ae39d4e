"""A station's sums by local hour and day, and the worker that keeps them up to date.

A read sums on the spot whatever is not rolled up yet.
"""

import math
import sqlite3
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from zoneinfo import ZoneInfo

from kerbwatch.core.averaging import DAY_S, HOUR_S, day_start, hour_start
from kerbwatch.core.config import Config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.intervals.summary import Means, Summary, hourly_means, total
from kerbwatch.server.store.codec import RollupCodec, pack_rollup
from kerbwatch.server.store.database import transaction
from kerbwatch.server.store.reader import ALL_TIME, Period, Reader
from kerbwatch.server.workers import Worker

_QUARTER_S = 900
# With more new records than this, the index by time finds a station's own sooner than a scan.
_SCAN_RECORDS = 20_000
_STATION_ID = "(SELECT id FROM stations WHERE name = ?1)"
_MARK_RECORDS = 20_000
_STRAGGLERS_S = 120
_IDLE_S = 2.0
# Python's threads share one core, and a flood of records has first call on it.
_FLOOD_RECORDS_PER_S = 300
_SHARE_IN_A_FLOOD = 0.03
_USUAL_SHARE = 0.6


class RollupsBehindError(KerbwatchError):
    """An exact answer would take longer than the caller is willing to wait."""


def invalidate(db: sqlite3.Connection, station: str, period: Period = ALL_TIME) -> None:
    """Call it in the transaction that changes the period's records. Any process may."""
    db.execute(
        "INSERT OR REPLACE INTO rollup_stale (station_id, start)"
        f" SELECT DISTINCT station_id, start - start % {_QUARTER_S} FROM records"
        f" WHERE station_id = {_STATION_ID} AND start >= ?2 AND start < ?3",
        (station, *period),
    )


@contextmanager
def _snapshot(db: sqlite3.Connection) -> Iterator[None]:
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
        with _snapshot(self._db):
            return self.hours_afresh(period, self._stale_hours(period))

    def days(self, period: Period = ALL_TIME) -> list[Summary]:
        with _snapshot(self._db):
            stored = self._stored("rollup_days", "summary", period)
            days = {start: self._codec.unpack_summary(blob) for start, blob in stored}
            for start, hours in self._stale_days(Period(period.start, period.end + 2 * DAY_S)):
                if period.start <= start < period.end:
                    days[start] = total(start, hours)
        return [days[start] for start in sorted(days)]

    def hourly_means(self, period: Period, names: Collection[str] | None = None) -> Means:
        """Of every channel, `flow_per_hour` and `speed_kmh`. Far quicker than `hours`."""
        found: Means = {}
        with _snapshot(self._db):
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
            f" UNION SELECT start - start % {_QUARTER_S} FROM records"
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


class RollupWorker(Worker):
    """Rolls up new and changed records, off the ingest path."""

    def __init__(self, config: Config, reader: Reader) -> None:
        super().__init__("roll-ups")
        self._config = config
        self._reader = reader
        self._db = reader.db
        self._aligned_up_to = 0
        self._arrivals = (time.monotonic(), reader.last_id())

    def step(self) -> None:
        began_s = time.thread_time()
        more = self.advance(time.time())
        self.problem.clear()
        share = _SHARE_IN_A_FLOOD if self._in_a_flood() else _USUAL_SHARE
        rest_s = (time.thread_time() - began_s) * (1 / share - 1)
        self.stopping.wait(rest_s if more else max(rest_s, _IDLE_S))

    def catch_up(self) -> None:
        """Rolls up everything now, for a caller that runs no thread."""
        while self.advance(math.inf):
            pass

    def advance(self, now: float) -> bool:
        """Does a little, and returns whether there may be more to do."""
        self._align_new_stations()
        return self._mark_new_records() | self._roll_up_a_day(now)

    def _in_a_flood(self) -> bool:
        then, last_id = self._arrivals
        self._arrivals = now, newest_id = time.monotonic(), self._reader.last_id()
        return newest_id - last_id > _FLOOD_RECORDS_PER_S * (now - then)

    def _align_new_stations(self) -> None:
        rows = self._db.execute(
            "SELECT id, name, timezone FROM stations LEFT JOIN rollup_zones ON station_id = id"
            " WHERE id > ? ORDER BY id",
            (self._aligned_up_to,),
        ).fetchall()
        if changed := [row for row in rows if row[2] != self._config.site(row[1]).timezone]:
            with transaction(self._db):
                for station_id, station, _ in changed:
                    self._align(station_id, station)
        if rows:
            self._aligned_up_to = rows[-1][0]

    def _align(self, station_id: int, station: str) -> None:
        """Hours that the new zone shares are kept, since their records may be gone."""
        db, zone = self._db, ZoneInfo(self._config.site(station).timezone)
        db.execute("INSERT OR REPLACE INTO rollup_zones VALUES (?, ?)", (station_id, zone.key))
        db.execute("DELETE FROM rollup_days WHERE station_id = ?", (station_id,))
        hours = db.execute("SELECT start FROM rollup_hours WHERE station_id = ?", (station_id,))
        for (start,) in hours.fetchall():
            statement = "DELETE FROM rollup_hours WHERE station_id = ? AND start = ?"
            if hour_start(start, zone) == start:
                statement = "INSERT OR REPLACE INTO rollup_stale (station_id, start) VALUES (?, ?)"
            db.execute(statement, (station_id, start))
        invalidate(db, station)

    def _mark_new_records(self) -> bool:
        (marked,) = self._db.execute("SELECT marked FROM rollup_cursor").fetchone()
        last_id = self._reader.last_id()
        if last_id <= marked:
            return False
        up_to = min(last_id, marked + _MARK_RECORDS)
        quarters = self._db.execute(
            f"SELECT DISTINCT station_id, start - start % {_QUARTER_S} FROM records NOT INDEXED"
            " WHERE id > ? AND id <= ? AND start IS NOT NULL",
            (marked, up_to),
        ).fetchall()
        with transaction(self._db):
            self._db.executemany(
                "INSERT OR REPLACE INTO rollup_stale (station_id, start) VALUES (?, ?)", quarters
            )
            self._db.execute("UPDATE rollup_cursor SET marked = max(marked, ?)", (up_to,))
        return bool(up_to < last_id)

    def _roll_up_a_day(self, now: float) -> bool:
        """An hour waits until it is over, so that it is written once and not sixty times."""
        db, due_before = self._db, now - HOUR_S - _STRAGGLERS_S
        found = db.execute(
            "SELECT station_id, name, start FROM rollup_stale"
            " JOIN stations ON stations.id = station_id"
            " WHERE start <= ? AND station_id <= ? ORDER BY start DESC LIMIT 1",
            (due_before, self._aligned_up_to),
        ).fetchone()
        if found is None:
            return False
        station_id, station, quarter = found
        rollups = Rollups(self._reader, station, self._config.site(station).timezone)
        day = rollups.day_of(hour_start(quarter, rollups.zone))
        marks = {
            mark: hour
            for mark, start in db.execute(
                "SELECT id, start FROM rollup_stale"
                " WHERE station_id = ? AND start >= ? AND start < ?",
                (station_id, day.start, day.end + HOUR_S),
            ).fetchall()
            if day.start <= (hour := hour_start(start, rollups.zone)) < day.end
            and hour <= due_before
        }
        stale = set(marks.values())
        hours = rollups.hours_afresh(day, stale)
        hour_rows = [
            (station_id, hour.start, pack_rollup(hour)) for hour in hours if hour.start in stale
        ]
        day_row = (
            station_id,
            day.start,
            pack_rollup(total(day.start, hours)),
            pack_rollup(hourly_means(hours)),
        )
        chosen = f"FROM rollup_stale WHERE id IN ({','.join(map(str, marks))})"
        with transaction(db):
            # A mark that has gone was set again meanwhile, so these sums may be out of date.
            if db.execute(f"SELECT count(*) {chosen}").fetchone() == (len(marks),):
                db.execute(f"DELETE {chosen}")
                db.executemany("INSERT OR REPLACE INTO rollup_hours VALUES (?, ?, ?)", hour_rows)
                if hours:
                    db.execute("INSERT OR REPLACE INTO rollup_days VALUES (?, ?, ?, ?)", day_row)
        return True
