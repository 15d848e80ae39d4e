"""Keeps the time-series store level with the database.

A time-series store can answer 204 and still lose the points in a crash. So a write counts as
settled only once it has stayed up for a safety window afterwards, and after any break everything
unsettled is sent again. Only the settled position is kept on disk.
"""

import hashlib
import heapq
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from kerbwatch.core.config import InfluxSettings
from kerbwatch.models.intervals.model import Interval
from kerbwatch.server.influx.client import (
    BATCH_RECORDS,
    DeleteClient,
    RestartDetector,
    Sender,
    StoreUnavailableError,
)
from kerbwatch.server.influx.points import Pages
from kerbwatch.server.store.forwarding import (
    Correction,
    note_refusals,
    refused_between,
    save_settled_id,
    settle_correction,
    settled_id,
    unsettled_corrections,
)
from kerbwatch.server.store.reader import Period, Reader, data_folder
from kerbwatch.server.workers import Worker

_IDLE_S = 0.25
_MAX_BACK_OFF_S = 10.0
_MAX_RETRY_AFTER_S = 3600
_SAVE_EVERY_S = 5.0
_REPLACE_AGAIN_S = 30.0
# Shares of the safety window: 2, 10 and 60 s as a rule.
_RETRY_PAUSES = (1 / 60, 1 / 12, 1 / 2)


class _Retry(NamedTuple):
    due: float
    first_id: int
    last_id: int
    tries: int


class _RetryQueue:
    """Sends refused records a few times more, since the cause of a partial write may pass.

    It keeps nothing on disk: its records have not settled, so a restart sends them again.
    """

    def __init__(self, reader: Reader, sender: Sender, window_s: float) -> None:
        self._reader = reader
        self._sender = sender
        self._window_s = window_s
        self._waiting: list[_Retry] = []  # a heap
        self._sent: list[tuple[float, int]] = []  # when, and from which id

    def add(self, refused_ids: Collection[int], tries: int = 0) -> None:
        if refused_ids and tries < len(_RETRY_PAUSES):
            due = time.monotonic() + self._window_s * _RETRY_PAUSES[tries]
            heapq.heappush(self._waiting, _Retry(due, min(refused_ids), max(refused_ids), tries))

    def is_due(self) -> bool:
        return bool(self._waiting) and self._waiting[0].due <= time.monotonic()

    def step(self) -> None:
        """Makes the retry that is due. May raise `StoreUnavailableError`."""
        _, first_id, last_id, tries = self._waiting[0]
        ids = refused_between(self._reader.db, first_id, last_id)
        span = self._reader.arrived_after(first_id - 1, last_id - first_id + 1)
        refusals = self._sender.send(each for each in span if each.id in ids)
        note_refusals(self._reader.db, ids, refusals)
        heapq.heappop(self._waiting)
        self._sent.append((time.monotonic(), first_id))
        self.add(refusals, tries + 1)

    def settle(self, record_id: int, sent_before: float) -> int:
        """How far, up to `record_id`, no retry is to come or was sent too recently to be safe."""
        self._sent = [each for each in self._sent if each[0] > sent_before]
        first_ids = [each.first_id for each in self._waiting] + [first for _, first in self._sent]
        return min([record_id, *(first - 1 for first in first_ids)])

    def rewind(self) -> None:
        self._waiting, self._sent = [], []


class CorrectionQueue:
    """Replaces the points that `reprocess` has changed, in steps that let live records between."""

    def __init__(self, settings: InfluxSettings, reader: Reader, sender: Sender) -> None:
        self._reader = reader
        self._sender = sender
        self._deletes = DeleteClient(settings)
        self._folder = data_folder(reader.db)
        self._current: tuple[Correction, Iterator[Interval]] | None = None
        self._batch: list[Interval] = []  # still here if sending it failed
        self._sent: dict[str, tuple[Correction, float]] = {}  # by station, with when

    def waiting(self) -> Correction | None:
        """The correction that `step` would work on."""
        if self._current:
            return self._current[0]
        done = {correction.id for correction, _ in self._sent.values()}
        unsettled = unsettled_corrections(self._reader.db, self._sender.destination)
        return next((each for each in unsettled if each.id not in done), None)

    def step(self, correction: Correction) -> int:
        """Returns how many records it sent. May raise `StoreUnavailableError`."""
        if self._current is None:
            self._sent.pop(correction.station, None)
            self._current = correction, self._delete(correction)
        batch = self._batch = self._batch or list(islice(self._current[1], BATCH_RECORDS))
        note_refusals(
            self._reader.db, [interval.id for interval in batch], self._sender.send(batch)
        )
        self._batch = []
        if len(batch) < BATCH_RECORDS:
            self._sent[correction.station] = correction, time.monotonic()
            self._current = None
        return len(batch)

    def _delete(self, correction: Correction) -> Iterator[Interval]:
        """Returns what to send again. Points older than any record kept are left alone."""
        station, period = correction.station, Period(correction.start, correction.until)
        first = next(self._reader.intervals(station, period), None)
        if first is None or first.start is None:
            return iter(())
        period = self._deletes.delete(
            station, Period(first.start, period.end), self._spool(station)
        )
        return self._reader.intervals(station, period)

    def _spool(self, station: str) -> Path:
        name = hashlib.sha256(f"{self._sender.destination}\n{station}".encode()).hexdigest()[:16]
        return self._folder / f"kept-points-{name}.bin"

    def settle(self, sent_before: float) -> None:
        """Settles the corrections that were sent before that `time.monotonic()`."""
        for station, (correction, sent_at) in list(self._sent.items()):
            if sent_at <= sent_before:
                self._spool(station).unlink(missing_ok=True)
                settle_correction(self._reader.db, self._sender.destination, correction)
                del self._sent[station]

    def rewind(self) -> None:
        """Starts again on all that has not settled, which may have been lost."""
        self._current, self._batch = None, []
        self._sent.clear()


class ForwardWorker(Worker):
    def __init__(self, settings: InfluxSettings, reader: Reader) -> None:
        super().__init__("forwarding")
        self._reader = reader
        self._pages = Pages(reader)
        self._sender = Sender(settings)
        self.destination = self._sender.destination
        self._restarts = RestartDetector(settings)
        self._corrections = CorrectionQueue(settings, reader, self._sender)
        self._replace_after = 0.0  # 0 unless the last try failed
        self._window_s = settings.safety_window_s
        self._retries = _RetryQueue(reader, self._sender, self._window_s)
        self._settled_id = self.sent_id = settled_id(reader.db, self._sender.destination)
        self._unsettled: deque[tuple[float, int]] = deque()  # when sent, and up to which id
        self._back_off_s = _IDLE_S
        self._hold_until = 0.0
        self._saved_at = 0.0

    def stop(self) -> None:
        super().stop()
        self._pages.close()
        self._sender.close()
        self._restarts.close()

    def step(self) -> None:
        batch: dict[int, bytes] = {}
        more, retry, correction = False, False, None
        if time.monotonic() >= self._hold_until:
            batch, more = self._pages.after(self.sent_id)
            retry = self._retries.is_due()
            if time.monotonic() >= self._replace_after:
                correction = self._corrections.waiting()
        if not self._settle(about_to_write=bool(batch or retry or correction)):
            return
        if batch or retry:
            try:
                self._send(batch, retry)
            except StoreUnavailableError as error:
                self._hold_off(error)
                return
            self._back_off_s = _IDLE_S
            if not self._replace_after:
                self.problem.clear()
        if correction:
            self._replace(correction)
        elif not more and not retry:
            self.stopping.wait(_IDLE_S)

    def _send(self, batch: dict[int, bytes], retry: bool) -> None:
        if batch:
            refusals = self._sender.send_lines(batch)
            note_refusals(self._reader.db, batch, refusals)
            self._retries.add(refusals)
            self.sent_id = max(batch)
            self._unsettled.append((time.monotonic(), self.sent_id))
        if retry:
            self._retries.step()
            self._unsettled.append((time.monotonic(), self.sent_id))

    def _replace(self, correction: Correction) -> None:
        """A refusal to delete must not hold up live records."""
        try:
            self._corrections.step(correction)
        except (StoreUnavailableError, OSError) as error:
            self.problem.set(str(error))
            self._replace_after = time.monotonic() + _REPLACE_AGAIN_S
        else:
            self._replace_after = 0.0
            self.problem.clear()
        self._unsettled.append((time.monotonic(), self.sent_id))

    def _settle(self, about_to_write: bool) -> bool:
        """Settles what is old enough. Returns False where it had to rewind instead."""
        if not self._unsettled:
            # Nothing is at risk, so a connection that was closed while idle means nothing.
            if about_to_write and not self._restarts.unbroken():
                self._restarts.unbroken()
            return True
        checked_at = time.monotonic()
        if not self._restarts.unbroken():
            self._unsettled.clear()
            self.sent_id = self._settled_id
            self._corrections.rewind()
            self._retries.rewind()
            self.stopping.wait(_IDLE_S)
            return False
        safe_before = checked_at - self._window_s
        if self._unsettled[0][0] <= safe_before and checked_at >= self._saved_at + _SAVE_EVERY_S:
            while self._unsettled and self._unsettled[0][0] <= safe_before:
                self._settled_id = self._unsettled.popleft()[1]
            self._settled_id = self._retries.settle(self._settled_id, safe_before)
            save_settled_id(self._reader.db, self._sender.destination, self._settled_id)
            self._corrections.settle(safe_before)
            self._saved_at = checked_at
        return True

    def _hold_off(self, error: StoreUnavailableError) -> None:
        self.problem.set(str(error))
        wait_s = min(error.retry_after_s or self._back_off_s, _MAX_RETRY_AFTER_S)
        self._hold_until = time.monotonic() + wait_s
        self._back_off_s = min(2 * self._back_off_s, _MAX_BACK_OFF_S)


def resend(
    sender: Sender, reader: Reader, station: str, period: Period, note: Callable[[str], None]
) -> tuple[int, int]:
    """Sends a stored period again, and returns how many records were taken and refused."""
    sent = refused = 0
    intervals = reader.intervals(station, period)
    while batch := list(islice(intervals, BATCH_RECORDS)):
        refusals = _send_patiently(sender, batch, note)
        note_refusals(reader.db, [interval.id for interval in batch], refusals)
        sent += len(batch) - len(refusals)
        refused += len(refusals)
    return sent, refused


def _send_patiently(
    sender: Sender, batch: list[Interval], note: Callable[[str], None]
) -> dict[int, str]:
    while True:
        try:
            return sender.send(batch)
        except StoreUnavailableError as error:
            if not error.retry_after_s:
                raise
            note(f"{error}; waiting {error.retry_after_s} s")
            time.sleep(error.retry_after_s)
