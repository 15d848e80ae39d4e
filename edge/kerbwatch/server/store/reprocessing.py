"""What `reprocess` reads and writes: a station's packed records, and how far its job has come."""

import sqlite3
from collections.abc import Iterator, Sequence
from typing import Final

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.intervals.model import Provenance
from kerbwatch.server.store.database import transaction
from kerbwatch.server.store.forwarding import add_correction
from kerbwatch.server.store.reader import ALL_TIME, Period, Reader
from kerbwatch.server.store.rollups import invalidate
from kerbwatch.server.store.writer import Writer

# A record's id, log, start, twin, what was sent, and its provenance and derived numbers.
Row = tuple[int, int, int | None, int, bytes, int, bytes]
Change = tuple[int, int | None, bytes]  # id, start and the new derived numbers

BATCH_RECORDS = 2000
_OF_STATION = "FROM records WHERE station_id = (SELECT id FROM stations WHERE name = ?)"
_SELECT = f"SELECT id, log_id, start, twin, sent, recipe_id, derived {_OF_STATION}"
_ID: Final = 0
_START: Final = 2
_TWIN: Final = 3
_NOTE_CHANGES = """
UPDATE reprocess_jobs SET changed_from = min(coalesce(changed_from, ?1), ?1),
    changed_until = max(coalesce(changed_until, ?2), ?2) WHERE station = ?3
"""


class StoredJob:
    """A row of `reprocess_jobs`. An interrupted job with the same `task` is taken up again."""

    def __init__(self, db: sqlite3.Connection, station: str, period: Period, task: str) -> None:
        self._db = db
        self._station = station
        self._period = period
        self._task = task
        self.resumed_at = self._done_until()
        self._start = self.resumed_at or period.start

    def remaining(self) -> int:
        count = Reader(self._db).count(self._station, Period(self._start, self._period.end))
        if self._period == ALL_TIME:
            query = f"SELECT count(*) {_OF_STATION} AND start IS NULL"
            count += int(self._db.execute(query, (self._station,)).fetchone()[0])
        return count

    def begin(self, provenance: Provenance) -> int:
        """Takes over from any other job of the station, and returns the provenance's id."""
        with transaction(self._db):
            # What an abandoned job has changed stays noted, and is passed on when this one ends.
            self._db.execute(
                "INSERT INTO reprocess_jobs (station, task, done_until) VALUES (?1, ?2, ?3)"
                " ON CONFLICT DO UPDATE SET task = ?2, done_until = ?3",
                (self._station, self._task, self._start),
            )
            return Writer(self._db).provenance_id(provenance)

    def batches(self) -> Iterator[list[Row]]:
        """Undated records belong to no period, so only a run over all time takes them."""
        after = (self._start, -1)
        while rows := self._select(
            "(start, twin) > (?, ?) AND start < ? ORDER BY start, twin", *after, self._period.end
        ):
            yield rows
            after = (rows[-1][_START] or 0, rows[-1][_TWIN])
        after_id = 0
        while self._period == ALL_TIME and (
            rows := self._select("start IS NULL AND twin = 0 AND id > ? ORDER BY id", after_id)
        ):
            yield rows
            after_id = rows[-1][_ID]

    def _select(self, clauses: str, *parameters: int) -> list[Row]:
        query = f"{_SELECT} AND {clauses} LIMIT {BATCH_RECORDS}"
        return self._db.execute(query, (self._station, *parameters)).fetchall()

    def commit(self, rows: Sequence[Row], changes: Sequence[Change], provenance_id: int) -> None:
        """Saves a batch's changes together with how far the job has come."""
        with transaction(self._db):
            self._check_not_replaced()
            self._db.executemany(
                "UPDATE records SET recipe_id = ?, derived = ? WHERE id = ?",
                [(provenance_id, derived, record_id) for record_id, _, derived in changes],
            )
            if starts := [start for _, start, _ in changes if start is not None]:
                changed = Period(starts[0], starts[-1] + 1)
                self._db.execute(_NOTE_CHANGES, (*changed, self._station))
                invalidate(self._db, self._station, changed)
            if (done_until := rows[-1][_START]) is not None:
                query = "UPDATE reprocess_jobs SET done_until = ? WHERE station = ?"
                self._db.execute(query, (done_until, self._station))

    def finish(self) -> None:
        """Hands what has changed to the forwarder."""
        with transaction(self._db):
            self._check_not_replaced()
            [(changed_from, changed_until)] = self._db.execute(
                "DELETE FROM reprocess_jobs WHERE station = ?"
                " RETURNING changed_from, changed_until",
                (self._station,),
            ).fetchall()
            if changed_from is not None:
                add_correction(self._db, self._station, changed_from, changed_until)

    def _done_until(self) -> int | None:
        query = "SELECT done_until FROM reprocess_jobs WHERE station = ? AND task = ?"
        row = self._db.execute(query, (self._station, self._task)).fetchone()
        return int(row[0]) if row else None

    def _check_not_replaced(self) -> None:
        if self._done_until() is None:
            raise KerbwatchError(f"{self._station}: another `reprocess` has taken over")
