"""One station's reprocessing, in batches that each commit with how far the work has come."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Final

import msgspec

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.intervals.processor import Processor
from kerbwatch.server.reprocess.recompute import Assignment, Change, Recomputer, Row, in_processes
from kerbwatch.server.store.database import transaction
from kerbwatch.server.store.forwarding import add_correction
from kerbwatch.server.store.reader import ALL_TIME, Period, data_folder
from kerbwatch.server.store.rollups import invalidate
from kerbwatch.server.store.writer import Writer

BATCH_RECORDS = 2000
WORTH_PROCESSES_RECORDS = 50_000
_MAX_PROCESSES = 4
_OF_STATION = "FROM records WHERE station_id = (SELECT id FROM stations WHERE name = ?)"
_SELECT = f"SELECT id, log_id, start, twin, sent, recipe_id, derived {_OF_STATION}"
_ID: Final = 0
_START: Final = 2
_TWIN: Final = 3
_NOTE_CHANGES = """
UPDATE reprocess_jobs SET changed_from = min(coalesce(changed_from, ?1), ?1),
    changed_until = max(coalesce(changed_until, ?2), ?2) WHERE station = ?3
"""


class Job:
    """Takes up an interrupted job of the same period, settings and calibrations where it ended."""

    def __init__(
        self, db: sqlite3.Connection, station: str, period: Period, processor: Processor
    ) -> None:
        self._db = db
        self._period = period
        self._processor = processor
        self._recomputer = Recomputer(db, station, processor)
        task = [period, processor.provenance, self._recomputer.registry_revision]
        self._task = msgspec.json.encode(task).decode()
        earlier = db.execute(
            "SELECT done_until FROM reprocess_jobs WHERE station = ? AND task = ?",
            (station, self._task),
        ).fetchone()
        self.station = station
        self.resumed_at: int | None = earlier[0] if earlier else None
        self.records = self.changed = 0

    def remaining(self) -> int:
        count = self._db.execute(
            f"SELECT count(*) {_OF_STATION} AND start >= ? AND start < ?",
            (self.station, self.resumed_at or self._period.start, self._period.end),
        ).fetchone()[0]
        if self._period == ALL_TIME:
            query = f"SELECT count(*) {_OF_STATION} AND start IS NULL"
            count += self._db.execute(query, (self.station,)).fetchone()[0]
        return int(count)

    def run(self) -> Iterator[int]:
        """Yields the size of each batch once it is committed."""
        start = self.resumed_at or self._period.start
        with transaction(self._db):
            provenance_id = Writer(self._db).provenance_id(self._processor.provenance)
            # What an abandoned job has changed stays noted, and is passed on when this one ends.
            self._db.execute(
                "INSERT INTO reprocess_jobs (station, task, done_until) VALUES (?1, ?2, ?3)"
                " ON CONFLICT DO UPDATE SET task = ?2, done_until = ?3",
                (self.station, self._task, start),
            )
        for rows, changes in self._recomputed(start, provenance_id):
            self._commit(rows[-1][_START], changes, provenance_id)
            self.records += len(rows)
            yield len(rows)
        with transaction(self._db):
            self._check_not_replaced()
            [(changed_from, changed_until)] = self._db.execute(
                "DELETE FROM reprocess_jobs WHERE station = ?"
                " RETURNING changed_from, changed_until",
                (self.station,),
            ).fetchall()
            if changed_from is not None:
                add_correction(self._db, self.station, changed_from, changed_until)

    def _batches(self, start: int) -> Iterator[list[Row]]:
        """Undated records belong to no period, so only a run over all time takes them."""
        after = (start, -1)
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
        return self._db.execute(query, (self.station, *parameters)).fetchall()

    def _recomputed(
        self, start: int, provenance_id: int
    ) -> Iterator[tuple[list[Row], list[Change]]]:
        batches = self._batches(start)
        processes = min(os.cpu_count() or 1, _MAX_PROCESSES)
        if processes == 1 or self.remaining() < WORTH_PROCESSES_RECORDS:
            return ((rows, self._recomputer.changes(rows, provenance_id)) for rows in batches)
        assignment = Assignment(
            data_folder(self._db), self.station, self._processor.site, provenance_id
        )
        return in_processes(assignment, batches, processes)

    def _commit(
        self, done_until: int | None, changes: Sequence[Change], provenance_id: int
    ) -> None:
        with transaction(self._db):
            self._check_not_replaced()
            self._db.executemany(
                "UPDATE records SET recipe_id = ?, derived = ? WHERE id = ?",
                [(provenance_id, derived, record_id) for record_id, _, derived in changes],
            )
            if starts := [start for _, start, _ in changes if start is not None]:
                changed = Period(starts[0], starts[-1] + 1)
                self._db.execute(_NOTE_CHANGES, (*changed, self.station))
                invalidate(self._db, self.station, changed)
            if done_until is not None:
                query = "UPDATE reprocess_jobs SET done_until = ? WHERE station = ?"
                self._db.execute(query, (done_until, self.station))
        self.changed += len(changes)

    def _check_not_replaced(self) -> None:
        query = "SELECT 1 FROM reprocess_jobs WHERE station = ? AND task = ?"
        if not self._db.execute(query, (self.station, self._task)).fetchone():
            raise KerbwatchError(f"{self.station}: another `reprocess` has taken over")
