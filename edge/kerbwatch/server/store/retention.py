"""Deletes old records, once they are safely forwarded and rolled up."""

import sqlite3
import time

from kerbwatch.core.averaging import DAY_S, HOUR_S
from kerbwatch.server.store.database import transaction
from kerbwatch.server.store.forwarding import settled_id, unsettled_corrections
from kerbwatch.server.workers import Worker

_PAGE_RECORDS = 2000
_BETWEEN_PAGES_S = 0.1  # leaves the write lock to ingest

# A station's newest record stays for the page, and the last to arrive for the cursors.
_DELETE_PAGE = f"""
DELETE FROM records WHERE id IN (
    SELECT id FROM records INDEXED BY records_by_time
    WHERE station_id = :station
        AND start < min(
            :cutoff,
            (SELECT max(start) FROM records WHERE station_id = :station),
            (SELECT coalesce(min(start) - {HOUR_S}, :cutoff) FROM rollup_stale
             WHERE station_id = :station))
        AND received < :cutoff
        AND id <= min(
            :forwarded, (SELECT marked FROM rollup_cursor), (SELECT max(id) - 1 FROM records))
        AND id NOT IN (SELECT record_id FROM forward_refusals)
    LIMIT {_PAGE_RECORDS})
"""


class RetentionWorker(Worker):
    """`destination` names the time-series store, if there is one."""

    def __init__(self, db: sqlite3.Connection, days: int, destination: str | None) -> None:
        super().__init__("retention")
        self._db = db
        self._days = days
        self._destination = destination

    def step(self) -> None:
        self.sweep(int(time.time()))
        self.problem.clear()
        self.stopping.wait(HOUR_S)

    def sweep(self, now: int) -> None:
        cutoff = now - self._days * DAY_S
        for station_id, station in self._db.execute("SELECT id, name FROM stations").fetchall():
            while self._delete_page(station_id, station, cutoff):
                if self.stopping.wait(_BETWEEN_PAGES_S):
                    return

    def _delete_page(self, station_id: int, station: str, cutoff: int) -> bool:
        """Returns whether there may be more."""
        with transaction(self._db):
            if self._is_being_corrected(station):
                return False
            bounds = {"station": station_id, "cutoff": cutoff, "forwarded": self._forwarded_id()}
            return self._db.execute(_DELETE_PAGE, bounds).rowcount == _PAGE_RECORDS

    def _forwarded_id(self) -> int:
        if self._destination:
            return settled_id(self._db, self._destination)
        # A destination that has been taken out of the configuration may be put back.
        [settled] = self._db.execute("SELECT max(settled) FROM forward_cursors").fetchone()
        return 2**62 if settled is None else int(settled)

    def _is_being_corrected(self, station: str) -> bool:
        corrections = (
            unsettled_corrections(self._db, self._destination) if self._destination else []
        )
        job = self._db.execute("SELECT 1 FROM reprocess_jobs WHERE station = ?", (station,))
        return bool(job.fetchall()) or any(each.station == station for each in corrections)
