"""The thread that keeps the time-series store level with SQLite.

A store can answer 204 and still lose the points in a crash. So a write counts as settled only
once the store has stayed up for a safety window after it, and after any break everything
unsettled is sent again. Only the settled position is kept on disk.
"""

import time
from collections import deque

from kerbwatch.core.config import InfluxSettings
from kerbwatch.server.influx.pages import Pages
from kerbwatch.server.influx.replacer import Replacer
from kerbwatch.server.influx.retrier import Retrier
from kerbwatch.server.influx.sender import Sender, StoreUnavailableError
from kerbwatch.server.influx.watch import StoreWatch
from kerbwatch.server.store.forwarding import Correction, note_refusals, save_settled_id, settled_id
from kerbwatch.server.store.reader import Reader
from kerbwatch.server.workers import Worker

_IDLE_S = 0.25
_LONGEST_BACK_OFF_S = 10.0
_LONGEST_RETRY_AFTER_S = 3600
_SAVE_EVERY_S = 5.0
_REPLACE_AGAIN_S = 30.0


class ForwardWorker(Worker):
    def __init__(self, settings: InfluxSettings, reader: Reader) -> None:
        super().__init__("forwarding")
        self._reader = reader
        self._pages = Pages(reader)
        self._sender = Sender(settings)
        self.destination = self._sender.destination
        self._watch = StoreWatch(settings)
        self._replacer = Replacer(settings, reader, self._sender)
        self._replace_after = 0.0  # 0 unless the last try failed
        self._window_s = settings.safety_window_s
        self._retrier = Retrier(reader, self._sender, self._window_s)
        self._settled_id = self.sent_id = settled_id(reader.db, self._sender.destination)
        self._unsettled: deque[tuple[float, int]] = deque()  # when sent, and up to which id
        self._back_off_s = _IDLE_S
        self._hold_until = 0.0
        self._saved_at = 0.0

    def stop(self) -> None:
        super().stop()
        self._pages.close()
        self._sender.close()
        self._watch.close()

    def step(self) -> None:
        batch: dict[int, bytes] = {}
        more, retry, correction = False, False, None
        if time.monotonic() >= self._hold_until:
            batch, more = self._pages.after(self.sent_id)
            retry = self._retrier.is_due(time.monotonic())
            if time.monotonic() >= self._replace_after:
                correction = self._replacer.waiting()
        if not self._watch_store(about_to_write=bool(batch or retry or correction)):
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
            self._retrier.add(refusals, time.monotonic())
            self.sent_id = max(batch)
            self._unsettled.append((time.monotonic(), self.sent_id))
        if retry:
            self._retrier.step(time.monotonic)
            self._unsettled.append((time.monotonic(), self.sent_id))

    def _replace(self, correction: Correction) -> None:
        """A store that refuses to delete must not hold up live records."""
        try:
            self._replacer.step(correction)
        except (StoreUnavailableError, OSError) as error:
            self.problem.set(str(error))
            self._replace_after = time.monotonic() + _REPLACE_AGAIN_S
        else:
            self._replace_after = 0.0
            self.problem.clear()
        self._unsettled.append((time.monotonic(), self.sent_id))

    def _watch_store(self, about_to_write: bool) -> bool:
        """Settles what is old enough. Returns False where it had to rewind instead."""
        if not self._unsettled:
            # Nothing is at risk, so a connection that the store closed while idle means nothing.
            if about_to_write and not self._watch.unbroken():
                self._watch.unbroken()
            return True
        checked_at = time.monotonic()
        if not self._watch.unbroken():
            self._unsettled.clear()
            self.sent_id = self._settled_id
            self._replacer.rewind()
            self._retrier.rewind()
            self.stopping.wait(_IDLE_S)
            return False
        ripe_before = checked_at - self._window_s
        if self._unsettled[0][0] <= ripe_before and checked_at >= self._saved_at + _SAVE_EVERY_S:
            while self._unsettled and self._unsettled[0][0] <= ripe_before:
                self._settled_id = self._unsettled.popleft()[1]
            self._settled_id = self._retrier.settle(self._settled_id, ripe_before)
            save_settled_id(self._reader.db, self._sender.destination, self._settled_id)
            self._replacer.settle(ripe_before)
            self._saved_at = checked_at
        return True

    def _hold_off(self, error: StoreUnavailableError) -> None:
        self.problem.set(str(error))
        wait_s = min(error.retry_after_s or self._back_off_s, _LONGEST_RETRY_AFTER_S)
        self._hold_until = time.monotonic() + wait_s
        self._back_off_s = min(2 * self._back_off_s, _LONGEST_BACK_OFF_S)
