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
from kerbwatch.models.intervals.processor import Processor, Processors, range_flags
from kerbwatch.server.store.codec import Codec
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.quality_control import QualityControl

# A record's id, log, start, twin, what was sent, and its provenance and derived numbers.
Row = tuple[int, int, int | None, int, bytes, int, bytes]
Change = tuple[int, int | None, bytes]  # id, start and the new derived numbers


class Recomputer:
    def __init__(self, db: sqlite3.Connection, station: str, processor: Processor) -> None:
        self._codec = Codec()
        self._processor = processor
        self._quality_control = QualityControl(db, self._codec, station)
        self.registry_revision = self._quality_control.revision

    def changes(self, rows: Sequence[Row], provenance_id: int) -> list[Change]:
        codec, processor = self._codec, self._processor
        changes = []
        for record_id, log_id, start, _, sent, old_provenance_id, old in rows:
            record = decode_record(codec.decompress(sent))
            if (
                old_provenance_id == provenance_id
            ):  # so traffic and emissions would come out the same
                kept = codec.unpack_readings(old)
                derived = Derived({}, range_flags(record), None, None)
                if "emissions" in kept.flags:
                    derived.flags["emissions"] = kept.flags["emissions"]
                self._quality_control.assess(log_id, record, start, derived)
                packed = codec.repack_readings(kept, derived)
            else:
                derived = processor.derive(record)
                self._quality_control.assess(log_id, record, start, derived)
                packed = codec.pack_derived(derived, processor.provenance.pollutants)
            if packed:
                changes.append((record_id, start, packed))
        return changes


class Assignment(NamedTuple):
    """What another process needs to make a `Recomputer` of its own."""

    data_dir: Path
    station: str
    site: Site
    provenance_id: int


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
    return Recomputer(open_database(data_dir), station, Processors({station: site})[station])


def _helpers_changes(rows: Sequence[Row]) -> list[Change]:
    return _helpers_recomputer().changes(rows, _assignment.provenance_id)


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
