"""Turns stored records into line protocol: a page at a time, and in a backlog on another core.

Run as a program, it answers each record id on its standard input with the page after it, and
ends when that input closes.
"""

import logging
import signal
import subprocess
import sys
import time
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import msgspec

from kerbwatch.core.flags import flag_bits
from kerbwatch.models.intervals.model import Interval
from kerbwatch.models.traffic.classify import STATES, Traffic, by_class
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.reader import Reader, data_folder

logger = logging.getLogger(__name__)

_PAGE_RECORDS = 1000
_BACKLOG_RECORDS = 2 * _PAGE_RECORDS
_LINGER_S = 10.0
_AFTER_A_FAILURE_S = 600.0
MEASUREMENTS = tuple(
    f"kerbwatch_{name}" for name in ("readings", "traffic", "emissions", "classes")
)
_STATE_NUMBERS: dict[str | None, int] = {state: number for number, state in enumerate(STATES)}
_encode = msgspec.json.Encoder().encode
_COLON_TO_EQUALS = bytes.maketrans(b":", b"=")
_ESCAPES = str.maketrans({",": r"\,", " ": r"\ ", "=": r"\="})


@lru_cache(maxsize=4096)
def _station_tag(station: str) -> bytes:
    return b",station=" + station.translate(_ESCAPES).encode() + b" "


class _TrafficFields(msgspec.Struct, omit_defaults=True, gc=False):
    count: int
    counted_seconds: float
    speed_kmh: float | None = None
    flow_per_hour: float | None = None
    count_0: int | None = None
    speed_0_kmh: float | None = None
    state_0: int | None = None
    count_1: int | None = None
    speed_1_kmh: float | None = None
    state_1: int | None = None


def _field_sets(objects: list[object]) -> list[bytes]:
    """Keys are validated names and a bare number is a float, so the JSON needs little changing."""
    return _encode(objects).translate(_COLON_TO_EQUALS, b'"')[2:-2].split(b"},{")


def interval_lines(interval: Interval) -> bytes:
    """Times are in milliseconds. An undated interval has no place in a time series."""
    if interval.start is None:
        return b""
    # Records that share a start would overwrite each other, so twins stand 1 ms apart.
    end = b" %d\n" % (interval.start * 1000 + interval.twin)
    tag = _station_tag(interval.station)
    parts = [b"kerbwatch_readings", tag, *_field_sets([_reading_fields(interval)]), end]
    if (traffic := interval.traffic) is None:
        return b"".join(parts)
    sums, grams = by_class(traffic.tallies), interval.grams or {}
    tallied: list[object] = [_traffic_fields(traffic)]
    for vehicle_class in grams:
        count, timed, speed_sum_kmh = sums[vehicle_class]
        tallied.append(
            {"count": count, "speed_kmh": speed_sum_kmh / timed} if timed else {"count": count}
        )
    all_traffic, *class_traffic = _field_sets(tallied)
    emitted = _encode([interval.total_grams(), *grams.values()]).replace(b'":', b"_g=")
    all_grams, *class_grams = emitted.translate(None, b'"')[2:-2].split(b"},{")
    parts += (b"kerbwatch_traffic", tag, all_traffic, end)
    if all_grams:
        parts += (b"kerbwatch_emissions", tag, all_grams, end)
    for name, counted, weighed in zip(grams, class_traffic, class_grams, strict=True):
        parts += (b"kerbwatch_classes,class=", name.encode(), tag, counted)
        parts += (b",", weighed, end) if weighed else (end,)
    return b"".join(parts)


def _reading_fields(interval: Interval) -> dict[str, float]:
    record = interval.record
    usable = interval.usable_values()
    fields = {**usable, "seq": record.seq, "seconds": record.seconds}
    for name, flags in interval.flags.items():
        fields[f"{name}_flags"] = flag_bits(flags)
        if name not in usable and name in interval.values:
            fields[f"{name}_flagged"] = interval.values[name]
    return fields


def _traffic_fields(traffic: Traffic) -> _TrafficFields:
    counts, timed, sums_kmh = [0, 0], [0, 0], [0.0, 0.0]
    for tally in traffic.tallies:
        counts[tally.direction] += tally.count
        timed[tally.direction] += tally.timed
        sums_kmh[tally.direction] += tally.speed_sum_kmh
    count, all_timed = counts[0] + counts[1], timed[0] + timed[1]
    return _TrafficFields(
        count=count,
        counted_seconds=traffic.counted_seconds,
        speed_kmh=(sums_kmh[0] + sums_kmh[1]) / all_timed if all_timed else None,
        flow_per_hour=traffic.per_hour(count),
        count_0=counts[0],
        speed_0_kmh=sums_kmh[0] / timed[0] if timed[0] else None,
        state_0=_STATE_NUMBERS.get(traffic.states[0]),
        count_1=counts[1],
        speed_1_kmh=sums_kmh[1] / timed[1] if timed[1] else None,
        state_1=_STATE_NUMBERS.get(traffic.states[1]),
    )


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
