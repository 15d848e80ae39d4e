"""Lays rows out in columns, and writes them as CSV or JSON."""

import tempfile
from collections.abc import Collection, Iterable, Iterator
from typing import IO, TextIO

import msgspec

from kerbwatch.core.quantities import channel_order
from kerbwatch.core.vehicles import VEHICLE_CLASSES
from kerbwatch.files.spreadsheets import write_csv
from kerbwatch.server.export.rows import Kind, Request, Row

_LAST_COLUMNS = (
    "counted_seconds", "coverage", "factors", "calibrations", "flags", "seconds", "log", "seq",
)  # fmt: skip
# Present even where no row fills them, so that a dead counter leaves empty cells.
_CERTAIN_COLUMNS = {
    Kind.traffic: (*VEHICLE_CLASSES, "total"),
    Kind.vehicles: ("direction", "label", "class", "speed_kmh", "length_m"),
}


def _columns(request: Request, seen: Collection[str]) -> list[str]:
    if "date" in seen:  # openair's layout
        return list(seen)
    first = ["time", "station"]
    if request.split:
        first.append("direction" if request.kind is Kind.traffic else "class")
    names = dict.fromkeys([*_CERTAIN_COLUMNS.get(request.kind, ()), *seen])
    middle = [name for name in names if name not in (*first, *_LAST_COLUMNS)]
    if request.kind is Kind.readings:
        middle.sort(
            key=lambda name: (
                name.endswith("_coverage"),
                channel_order(name.removesuffix("_coverage")),
            )
        )
    elif request.kind is Kind.emissions:
        middle.sort(key=lambda name: name.endswith("_per_hour"))
    return [*first, *middle, *(name for name in _LAST_COLUMNS if name in names)]


def write_table(out: TextIO, request: Request, rows: Iterable[Row]) -> int:
    """Writes CSV and returns the number of rows.

    The columns are known only after the last row, so rows wait on disk, not in memory.
    """
    seen: dict[str, object] = {}
    count = 0
    with tempfile.TemporaryFile() as spool:
        for row in rows:
            seen.update(row)
            packed = msgspec.msgpack.encode(row)
            spool.write(len(packed).to_bytes(4) + packed)
            count += 1
        spool.seek(0)
        columns = _columns(request, seen)
        write_csv(out, columns, ([row.get(name) for name in columns] for row in _unspool(spool)))
    return count


def _unspool(spool: IO[bytes]) -> Iterator[Row]:
    while size := spool.read(4):
        yield msgspec.msgpack.decode(spool.read(int.from_bytes(size)))


def write_json(out: TextIO, rows: Iterable[Row]) -> int:
    """Writes one array of objects, and returns the number of rows."""
    count = 0
    out.write("[")
    for count, row in enumerate(rows, start=1):
        out.write(("\n" if count == 1 else ",\n") + msgspec.json.encode(row).decode())
    out.write("]\n")
    return count
