"""Turns a page of stored records into line protocol.

Run as a program, it answers each record id on its standard input with the page after it, and
ends when that input closes.
"""

import signal
import sys
from typing import NamedTuple

import msgspec

from kerbwatch.server.influx.points import interval_lines
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.reader import Reader

PAGE_RECORDS = 1000


class Page(NamedTuple):
    """By record id, in order of arrival. An undated record has no lines."""

    lines: dict[int, bytes]
    full: bool


def render_page(reader: Reader, after_id: int) -> Page:
    intervals = reader.arrived_after(after_id, PAGE_RECORDS)
    lines = {each.id: interval_lines(each) for each in intervals}
    return Page(lines, len(lines) == PAGE_RECORDS)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the service's to handle
    own_reader = Reader(open_database(sys.argv[1]))
    for request in sys.stdin.buffer:
        answer = msgspec.msgpack.encode(render_page(own_reader, int(request)))
        sys.stdout.buffer.write(len(answer).to_bytes(8) + answer)
        sys.stdout.buffer.flush()
