"""Turns the next page of stored records into line protocol, in a backlog on another core.

Run as a program, it answers each record id on its standard input with the page after it, and
ends when that input closes.
"""

import logging
import signal
import subprocess
import sys
import time
from contextlib import suppress
from typing import NamedTuple

import msgspec

from kerbwatch.server.influx.points import interval_lines
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.reader import Reader, data_folder

logger = logging.getLogger(__name__)

_PAGE_RECORDS = 1000
_BACKLOG_RECORDS = 2 * _PAGE_RECORDS
_LINGER_S = 10.0
_AFTER_A_FAILURE_S = 600.0


class Page(NamedTuple):
    """By record id, in order of arrival. An undated record has no lines."""

    lines: dict[int, bytes]
    full: bool


def render_page(reader: Reader, after_id: int) -> Page:
    intervals = reader.arrived_after(after_id, _PAGE_RECORDS)
    lines = {each.id: interval_lines(each) for each in intervals}
    return Page(lines, len(lines) == _PAGE_RECORDS)


class Pages:
    """Python's threads share one core, so rendering here would slow ingest down by a third."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._child: subprocess.Popen[bytes] | None = None
        self._wanted_until = 0.0
        self._paused_until = 0.0

    def after(self, record_id: int) -> Page:
        now = time.monotonic()
        if self._reader.last_id() - record_id >= _BACKLOG_RECORDS:
            self._wanted_until = now + _LINGER_S
        if self._paused_until <= now < self._wanted_until:
            try:
                return self._from_child(record_id)
            except (OSError, msgspec.DecodeError) as error:
                logger.warning("forwarding goes on without a second process: %s", error)
                self._paused_until = now + _AFTER_A_FAILURE_S
        self.close()
        return render_page(self._reader, record_id)

    def _from_child(self, record_id: int) -> Page:
        if self._child is None:
            command = [sys.executable, "-Pm", __name__, str(data_folder(self._reader.db))]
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


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the service's to handle
    own_reader = Reader(open_database(sys.argv[1]))
    for request in sys.stdin.buffer:
        answer = msgspec.msgpack.encode(render_page(own_reader, int(request)))
        sys.stdout.buffer.write(len(answer).to_bytes(8) + answer)
        sys.stdout.buffer.flush()
