"""The next records to forward. In a backlog they are rendered on another core."""

import logging
import subprocess
import sys
import time
from contextlib import suppress

import msgspec

from kerbwatch.server.influx import _render
from kerbwatch.server.influx._render import Page, render_page
from kerbwatch.server.store.reader import Reader, data_folder

logger = logging.getLogger(__name__)

_BACKLOG_RECORDS = 2 * _render.PAGE_RECORDS
_LINGER_S = 10.0
_AFTER_A_FAILURE_S = 600.0


class Pages:
    """Python's threads share one core, so rendering here would slow ingest down by a third."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._child: subprocess.Popen[bytes] | None = None
        self._wanted_until = 0.0
        self._shunned_until = 0.0

    def after(self, record_id: int) -> Page:
        now = time.monotonic()
        if self._reader.last_id() - record_id >= _BACKLOG_RECORDS:
            self._wanted_until = now + _LINGER_S
        if self._shunned_until <= now < self._wanted_until:
            try:
                return self._from_child(record_id)
            except (OSError, msgspec.DecodeError) as error:
                logger.warning("forwarding goes on without a second process: %s", error)
                self._shunned_until = now + _AFTER_A_FAILURE_S
        self.close()
        return render_page(self._reader, record_id)

    def _from_child(self, record_id: int) -> Page:
        if self._child is None:
            command = [sys.executable, "-Pm", _render.__name__, str(data_folder(self._reader.db))]
            self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        requests, answers = self._child.stdin, self._child.stdout
        assert requests and answers
        requests.write(b"%d\n" % record_id)
        requests.flush()
        return msgspec.msgpack.decode(answers.read(int.from_bytes(answers.read(8))), type=Page)

    def close(self) -> None:
        if child := self._child:
            self._child = None
            with suppress(BrokenPipeError), child:
                child.kill()
