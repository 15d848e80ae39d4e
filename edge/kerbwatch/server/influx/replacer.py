"""Makes the time-series store follow what `reprocess` has changed."""

import hashlib
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from kerbwatch.core.config import InfluxSettings
from kerbwatch.models.intervals.model import Interval
from kerbwatch.server.influx.eraser import Eraser
from kerbwatch.server.influx.sender import BATCH_RECORDS, Sender
from kerbwatch.server.store.forwarding import (
    Correction,
    note_refusals,
    settle_correction,
    unsettled_corrections,
)
from kerbwatch.server.store.reader import Period, Reader, data_folder


class Replacer:
    """Works in short steps, so that live records can go in between."""

    def __init__(self, settings: InfluxSettings, reader: Reader, sender: Sender) -> None:
        self._reader = reader
        self._sender = sender
        self._eraser = Eraser(settings)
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
            self._current = correction, self._erase(correction)
        batch = self._batch = self._batch or list(islice(self._current[1], BATCH_RECORDS))
        note_refusals(
            self._reader.db, [interval.id for interval in batch], self._sender.send(batch)
        )
        self._batch = []
        if len(batch) < BATCH_RECORDS:
            self._sent[correction.station] = correction, time.monotonic()
            self._current = None
        return len(batch)

    def _erase(self, correction: Correction) -> Iterator[Interval]:
        """Returns what to send again. Points older than any record kept are left alone."""
        station, period = correction.station, Period(correction.start, correction.until)
        first = next(self._reader.intervals(station, period), None)
        if first is None or first.start is None:
            return iter(())
        period = self._eraser.erase(station, Period(first.start, period.end), self._spool(station))
        return self._reader.intervals(station, period)

    def _spool(self, station: str) -> Path:
        name = hashlib.sha256(f"{self._sender.destination}\n{station}".encode()).hexdigest()[:16]
        return self._folder / f"kept-points-{name}.bin"

    def settle(self, sent_before: float) -> None:
        """The store has stayed up for a safety window since that `time.monotonic()`."""
        for station, (correction, sent_at) in list(self._sent.items()):
            if sent_at <= sent_before:
                self._spool(station).unlink(missing_ok=True)
                settle_correction(self._reader.db, self._sender.destination, correction)
                del self._sent[station]

    def rewind(self) -> None:
        """The store may have lost all that has not settled."""
        self._current, self._batch = None, []
        self._sent.clear()
