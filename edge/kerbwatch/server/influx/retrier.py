"""Offers refused records a few times more, since the cause of a partial write may pass."""

import heapq
from collections.abc import Callable, Collection
from typing import NamedTuple

from kerbwatch.server.influx.sender import Sender
from kerbwatch.server.store.forwarding import note_refusals, refused_between
from kerbwatch.server.store.reader import Reader

# Shares of the safety window: 2, 10 and 60 s as a rule.
_PAUSES = (1 / 60, 1 / 12, 1 / 2)


class _Retry(NamedTuple):
    due: float
    first_id: int
    last_id: int
    tries: int


class Retrier:
    """Keeps nothing on disk: its records have not settled, so a restart sends them again.

    Times are those of `time.monotonic()`.
    """

    def __init__(self, reader: Reader, sender: Sender, window_s: float) -> None:
        self._reader = reader
        self._sender = sender
        self._window_s = window_s
        self._waiting: list[_Retry] = []  # a heap
        self._sent: list[tuple[float, int]] = []  # when, and from which id

    def add(self, refused_ids: Collection[int], now: float, tries: int = 0) -> None:
        if refused_ids and tries < len(_PAUSES):
            due = now + self._window_s * _PAUSES[tries]
            heapq.heappush(self._waiting, _Retry(due, min(refused_ids), max(refused_ids), tries))

    def is_due(self, now: float) -> bool:
        return bool(self._waiting) and self._waiting[0].due <= now

    def step(self, clock: Callable[[], float]) -> None:
        """Makes the retry that is due. May raise `StoreUnavailableError`."""
        _, first_id, last_id, tries = self._waiting[0]
        ids = refused_between(self._reader.db, first_id, last_id)
        span = self._reader.arrived_after(first_id - 1, last_id - first_id + 1)
        refusals = self._sender.send(each for each in span if each.id in ids)
        note_refusals(self._reader.db, ids, refusals)
        heapq.heappop(self._waiting)
        self._sent.append((clock(), first_id))
        self.add(refusals, clock(), tries + 1)

    def settle(self, record_id: int, sent_before: float) -> int:
        """How far, up to `record_id`, no retry is to come or was sent too recently to be safe."""
        self._sent = [each for each in self._sent if each[0] > sent_before]
        first_ids = [each.first_id for each in self._waiting] + [first for _, first in self._sent]
        return min([record_id, *(first - 1 for first in first_ids)])

    def rewind(self) -> None:
        self._waiting, self._sent = [], []
