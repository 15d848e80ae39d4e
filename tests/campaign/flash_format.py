"""Reads the flash log as docs/development/firmware.md describes it, with no product code."""

import io
import struct
import zlib

_LABELS = ("unknown", "bicycle", "motorcycle", "car", "bus", "truck")
_DATED, _HAS_CURSOR, _HAS_VEHICLES = 1, 2, 4


def frames(data):
    """Each frame's number and payload. Number 0 is a layout."""
    while data:
        mark, length, seq = struct.unpack_from("<BHI", data)
        end = 7 + length
        assert (mark, data[end : end + 4]) == (0xA5, struct.pack("<I", zlib.crc32(data[:end])))
        yield seq, data[7:end]
        data = data[end + 4 :]


def read_record(layout, payload):
    """The boot's number, and the record in the terms of docs/reference/protocols.md."""
    stream = io.BytesIO(payload)

    def number():
        byte = stream.read(1)[0]
        return byte if byte < 128 else byte - 128 + 128 * number()

    def masked(names):
        mask = number()
        return [name for bit, name in enumerate(names) if mask & 2**bit]

    def hundredths():
        zigzag = number()
        return (zigzag // 2 if zigzag % 2 == 0 else -(zigzag + 1) // 2) / 100

    parts, _unacked, boot, start, seconds = (number() for _ in range(5))
    if parts & _HAS_CURSOR:
        number(), number()
    dated = parts & _DATED
    record = {
        "start": start if dated else None,
        "uptime": None if dated else start,
        "seconds": seconds,
        "values": {name: hundredths() for name in masked(layout["values"])},
        "raw": {name: hundredths() for name in masked(layout["raw"])},
        "flags": {
            name: sorted(masked(layout["flags"]))
            for name in masked(["time", "vehicles", *layout["values"]])
        },
        "serials": layout["serials"],
        "counted_seconds": None,
        "vehicles": None,
    }
    if parts & _HAS_VEHICLES:
        record["counted_seconds"] = number()
        record["vehicles"] = [
            (head // 16, head // 8 % 2, _LABELS[head % 8], _scaled(speed, 10), _scaled(length, 100))
            for head, speed, length in struct.iter_unpack("<HHH", stream.read())
        ]
    return boot, record


def _scaled(code, per_unit):
    return None if code == 0xFFFF else code / per_unit
