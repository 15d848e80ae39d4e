"""The slow part of reprocessing. It only reads, so it holds no lock and can use every core."""

import multiprocessing
import os
import signal
import sqlite3
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

from kerbwatch.core.config import Site
from kerbwatch.core.records import decode_record
from kerbwatch.models.intervals.model import Derived
from kerbwatch.models.intervals.processor import Deriver, Derivers, range_flags
from kerbwatch.server.store.assessor import Assessor
from kerbwatch.server.store.codec import Codec
from kerbwatch.server.store.database import open_database

# A record's id, log, start, twin, what was sent, and its recipe and derived numbers.
Row = tuple[int, int, int | None, int, bytes, int, bytes]
Change = tuple[int, int | None, bytes]  # id, start and the new derived numbers


class Recomputer:
    def __init__(self, db: sqlite3.Connection, station: str, deriver: Deriver) -> None:
        self._codec = Codec()
        self._deriver = deriver
        self._assessor = Assessor(db, self._codec, station)
        self.registry_revision = self._assessor.revision

    def changes(self, rows: Sequence[Row], recipe_id: int) -> list[Change]:
        codec, deriver = self._codec, self._deriver
        changes = []
        for record_id, log_id, start, _, sent, old_recipe_id, old in rows:
            record = decode_record(codec.decompress(sent))
            if old_recipe_id == recipe_id:  # so traffic and emissions would come out the same
                kept = codec.unpack_readings(old)
                derived = Derived({}, range_flags(record), None, None)
                if "emissions" in kept.flags:
                    derived.flags["emissions"] = kept.flags["emissions"]
                self._assessor.assess(log_id, record, start, derived)
                packed = codec.repack_readings(kept, derived)
            else:
                derived = deriver.derive(record)
                self._assessor.assess(log_id, record, start, derived)
                packed = codec.pack_derived(derived, deriver.recipe.pollutants)
            if packed:
                changes.append((record_id, start, packed))
        return changes


class Assignment(NamedTuple):
    """What another process needs to make a `Recomputer` of its own."""

    data_dir: Path
    station: str
    site: Site
    recipe_id: int


_assignment: Assignment


def _start_helper(assignment: Assignment) -> None:
    global _assignment
    _assignment = assignment
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@cache
def _helpers_recomputer() -> Recomputer:
    data_dir, station, site, _ = _assignment
    return Recomputer(open_database(data_dir), station, Derivers({station: site})[station])


def _helpers_changes(rows: Sequence[Row]) -> list[Change]:
    return _helpers_recomputer().changes(rows, _assignment.recipe_id)


def in_processes(
    assignment: Assignment, batches: Iterable[list[Row]], processes: int
) -> Iterator[tuple[list[Row], list[Change]]]:
    """Each batch with its changes, in order. Only a few batches are in memory at a time."""
    context = multiprocessing.get_context("spawn")  # SQLite connections must not cross a fork
    waiting: deque[tuple[list[Row], Future[list[Change]]]] = deque()
    with ProcessPoolExecutor(processes, context, _start_helper, (assignment,)) as pool:
        for rows in batches:
            waiting.append((rows, pool.submit(_helpers_changes, rows)))
            if len(waiting) > 2 * processes:
                done, future = waiting.popleft()
                yield done, future.result()
        for done, future in waiting:
            yield done, future.result()
