"""The firmware's parsers of Modbus, SHDLC, DGS lines and the counter's registers."""

import re
import struct

from pymodbus.framer import FramerRTU

from kerbwatch.core.records import parse_message
from tests.fuzz.damage import EDGE_BYTES, damage, flip_bit, in_pieces, noise


def modbus_frame(registers):
    frame = bytes([2, 3, len(registers)]) + registers
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2, "big")


def shdlc_frame(state, data):
    body = bytes([0, 3, state, len(data)]) + data
    body += bytes([255 - sum(body) % 256])
    stuffed = re.sub(b"[\x7e\x7d\x11\x13]", lambda found: bytes([0x7D, found[0][0] ^ 0x20]), body)
    return b"\x7e" + stuffed + b"\x7e"


def heard(case):
    return bytes.fromhex("".join(case["pieces"]))


def test_modbus_gives_a_sound_reply_and_no_other(on_board, rng, cases):
    def case():
        registers = rng.randbytes(2 * rng.choice([1, 2, 44, 120]))
        frame, sound = modbus_frame(registers), rng.random() < 0.4
        if sound:  # perhaps after the start of a reply that broke off
            frame = rng.choice([b"", noise(rng, 3), frame[: rng.randint(1, 5)]]) + frame
        else:
            frame = damage(rng, frame)
        pieces = in_pieces(rng, frame + noise(rng, 3))
        expected = registers.hex() if sound else None
        return {"part": "modbus", "count": len(registers) // 2, "pieces": pieces, "is": expected}

    for given, result in on_board("serial_parts", [case() for _ in cases(1000)]):
        assert given["is"] in (None, result), given
        assert result is None or modbus_frame(bytes.fromhex(result)) in heard(given), given


def test_shdlc_gives_a_sound_frame_and_none_with_a_changed_value(on_board, rng, cases):
    def case():
        state = rng.choice([0, 0x43, 0x7E, 0x80])
        data = bytes(
            rng.choices(EDGE_BYTES + b"\x11\x13\x31\x33\x5d\x5e", k=rng.choice([0, 5, 40]))
        )
        frame, kind = shdlc_frame(state, data), rng.choice(["sound", "flipped", "damaged"])
        if kind != "sound":
            frame = flip_bit(rng, frame) if kind == "flipped" else damage(rng, frame)
        pieces = in_pieces(rng, rng.choice([b"", b"\x7e", b"\xff\x00"]) + frame)
        return {"part": "shdlc", "pieces": pieces, "kind": kind, "is": [state, data.hex()]}

    for given, result in on_board("serial_parts", [case() for _ in cases(1500)]):
        if given["kind"] == "sound":
            assert result == given["is"], given
        elif given["kind"] == "flipped" and result:
            # A flip that makes or breaks an escape can slip past so weak a checksum.
            assert result == given["is"] or b"\x7d" in heard(given), given


def test_a_dgs_line_counts_only_with_its_whole_shape(on_board, rng, cases):
    number = rb"\s*-?\d+\s*"
    shape = re.compile(rb"\s*(\d{12})\s*,(%b)(?:(?:,%b){5}|(?:,%b){9})" % (number, number, number))

    def case():
        fields = [f"{rng.randrange(10**12):012}", rng.randint(-9999, 999_999)]
        fields += [rng.randint(-40, 65535) for _ in range(rng.choice([5, 9]))]
        line = ", ".join(map(str, fields)).encode() + b"\r\n"
        line = line if rng.random() < 0.3 else damage(rng, line, [b"-", b",", b"\n", b"_", b"+"])
        return {"part": "dgs", "pieces": in_pieces(rng, line)}

    for given, result in on_board("serial_parts", [case() for _ in cases(1500)]):
        line, ended, _ = heard(given).lstrip().partition(b"\n")
        found = ended and shape.fullmatch(line)
        fits = found and len(found[2].strip()) <= 8
        assert result == ([int(found[2]), found[1].decode()] if fits else None), line


def test_whatever_the_counter_says_the_record_is_valid(on_board, rng, cases):
    def age_ms():
        return rng.choice([0, 2**32 - 1, rng.randrange(70_000), rng.randrange(2**32)])

    def summary():
        sight = [struct.pack(">HI", rng.choice([0, 0, 3, 9, 0xFFFF]), age_ms()) for _ in range(12)]
        sound = struct.pack(">HHIII", 0x4B01, 0, 7, 0, rng.randint(0, 20)) + b"".join(sight)
        return (sound if rng.random() < 0.7 else damage(rng, sound) + sound)[:88].hex()

    def case():
        ring = b"".join(
            struct.pack(">II", number, age_ms()) + rng.randbytes(6) + b"\0\7"
            for number in range(20)
        )
        cursor = rng.choice([None, [7, 0], [7, 500], [8, 3]])
        return {"summaries": [summary(), summary()], "ring": ring.hex(), "cursor": cursor}

    vehicles = 0
    for given, text in on_board("counter_registers", [case() for _ in cases(300)]):
        message = parse_message(b'{"v":1,"log":"a","oldest":1,"records":[%b]}' % text.encode())
        assert not message.invalid, given
        vehicles += len(message.valid[0].record.vehicles or ())
    assert vehicles > 300
