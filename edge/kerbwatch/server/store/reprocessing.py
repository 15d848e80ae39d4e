"""What `reprocess` reads and writes: a station's packed records, and how far its job has come."""

import sqlite3
from collections.abc import Iterator, Sequence

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.intervals.model import Provenance
from kerbwatch.server.store.database import transaction
from kerbwatch.server.store.forwarding import add_correction
from kerbwatch.server.store.reader import ALL_TIME, Period, Reader, Row
from kerbwatch.server.store.rollups import invalidate
from kerbwatch.server.store.writer import Writer

Change = tuple[int, int | None, bytes]  # id, start and the new derived numbers

_NOTE_CHANGES = """
UPDATE reprocess_jobs SET changed_from = min(coalesce(changed_from, ?1), ?1),
    changed_until = max(coalesce(changed_until, ?2), ?2) WHERE station = ?3
"""


class StoredJob:
    """A row of `reprocess_jobs`. An interrupted job with the same `task` is taken up again."""

    def __init__(self, db: sqlite3.Connection, station: str, period: Period, task: str) -> None:
        self._db = db
        self._reader = Reader(db)
        self._station = station
        self._period = period
        self._task = task
        self.resumed_at = self._done_until()
        self._left = Period(self.resumed_at or period.start, period.end)

    def remaining(self) -> int:
        count = self._reader.count(self._station, self._left)
        if self._period == ALL_TIME:
            query = (
                "SELECT count(*) FROM records JOIN stations ON stations.id = station_id"
                " WHERE name = ? AND start IS NULL"
            )
            count += int(self._db.execute(query, (self._station,)).fetchone()[0])
        return count

    def begin(self, provenance: Provenance) -> int:
        """Takes over from any other job of the station, and returns the provenance's id."""
        with transaction(self._db):
            # What an abandoned job has changed stays noted, and is passed on when this one ends.
            self._db.execute(
                "INSERT INTO reprocess_jobs (station, task, done_until) VALUES (?1, ?2, ?3)"
                " ON CONFLICT DO UPDATE SET task = ?2, done_until = ?3",
                (self._station, self._task, self._left.start),
            )
            return Writer(self._db).provenance_id(provenance)

    def batches(self) -> Iterator[list[Row]]:
        """Undated records belong to no period, so only a run over all time takes them."""
        yield from self._reader.dated_pages(self._station, self._left)
        if self._period == ALL_TIME:
            yield from self._reader.undated_pages(self._station)

    def commit(self, last: Row, changes: Sequence[Change], provenance_id: int) -> None:
        """Saves a batch's changes, and that the job has come as far as its `last` record."""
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
            if (done_until := last[1]) is not None:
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
