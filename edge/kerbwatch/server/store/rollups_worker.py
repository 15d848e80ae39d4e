"""Keeps the roll-ups level with the records, off the ingest path."""

import math
import time
from zoneinfo import ZoneInfo

from kerbwatch.core.averaging import HOUR_S, hour_start
from kerbwatch.core.config import Config
from kerbwatch.models.intervals.summary import hourly_means, total
from kerbwatch.server.store.database import transaction
from kerbwatch.server.store.reader import Reader
from kerbwatch.server.store.rollups import QUARTER_S, Rollups, invalidate
from kerbwatch.server.store.rollups_codec import pack
from kerbwatch.server.workers import Worker

_MARK_RECORDS = 20_000
_STRAGGLERS_S = 120
_IDLE_S = 2.0
# Python's threads share one core, and a flood of records has first call on it.
_FLOOD_RECORDS_PER_S = 300
_SHARE_IN_A_FLOOD = 0.03
_USUAL_SHARE = 0.6


class RollupWorker(Worker):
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
            f"SELECT DISTINCT station_id, start - start % {QUARTER_S} FROM records NOT INDEXED"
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
        db, ripe_before = self._db, now - HOUR_S - _STRAGGLERS_S
        found = db.execute(
            "SELECT station_id, name, start FROM rollup_stale"
            " JOIN stations ON stations.id = station_id"
            " WHERE start <= ? AND station_id <= ? ORDER BY start DESC LIMIT 1",
            (ripe_before, self._aligned_up_to),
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
            and hour <= ripe_before
        }
        stale = set(marks.values())
        hours = rollups.hours_afresh(day, stale)
        hour_rows = [(station_id, hour.start, pack(hour)) for hour in hours if hour.start in stale]
        day_row = (station_id, day.start, pack(total(day.start, hours)), pack(hourly_means(hours)))
        chosen = f"FROM rollup_stale WHERE id IN ({','.join(map(str, marks))})"
        with transaction(db):
            # A mark that has gone was set again meanwhile, so these sums may be out of date.
            if db.execute(f"SELECT count(*) {chosen}").fetchone() == (len(marks),):
                db.execute(f"DELETE {chosen}")
                db.executemany("INSERT OR REPLACE INTO rollup_hours VALUES (?, ?, ?)", hour_rows)
                if hours:
                    db.execute("INSERT OR REPLACE INTO rollup_days VALUES (?, ?, ?, ?)", day_row)
        return True
