"""The counter's Modbus RTU server, with the registers of docs/counter-protocol.md."""

import logging
import math
import struct
import threading
import time

import serial
from pymodbus.framer import FramerRTU

from kerbwatch.camera.journal import CAPACITY, Held, Journal
from kerbwatch.camera.passes import Sight
from kerbwatch.core.errors import KerbwatchError

_MAP_ID = 0x4B01
_SUMMARY_REGISTERS = 44
_RING = 256
_PASS_REGISTERS = 8
_CHANGES = 12
_STALLED_S = 3.0
_NONE = 0xFFFF
_OLDEST_MS = 0xFFFFFFFF
_LABELS = ("unknown", "bicycle", "motorcycle", "car", "bus", "truck")


_READ_HOLDING = 3
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3
_REQUEST_BYTES = 8
_MAX_REGISTERS = 125
_REOPEN_S = 1.0
_log = logging.getLogger(__name__)


class Registers:
    """One thread sets the sight and fills the journal, while another reads."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.counted_until_s = math.inf  # the time of the last frame that was counted
        self._changes: tuple[tuple[Sight, float], ...] = ((Sight.restarted, -math.inf),)

    @property
    def sight(self) -> Sight:
        return self._changes[0][0]

    def set_sight(self, state: Sight, since_s: float) -> None:
        if state is not self.sight:
            since_s = max(since_s, self._changes[0][1])
            self._changes = ((state, since_s), *self._changes)[:_CHANGES]

    def read(self, first: int, count: int, now_s: float) -> bytes | None:
        """None if any of them does not exist."""
        held = self._journal.held
        if first + count <= _SUMMARY_REGISTERS:
            return self._summary(held, now_s)[2 * first : 2 * (first + count)]
        if first < _RING or first + count > _RING + CAPACITY * _PASS_REGISTERS:
            return None
        slot, skipped = divmod(first - _RING, _PASS_REGISTERS)
        slots = range(slot, slot + math.ceil((skipped + count) / _PASS_REGISTERS))
        content = b"".join(self._slot(held, each, now_s) for each in slots)
        return content[2 * skipped : 2 * (skipped + count)]

    def _summary(self, held: Held, now_s: float) -> bytes:
        content = struct.pack(">HHIII", _MAP_ID, 0, self._journal.id, held.oldest, held.next)
        changes = self._changes
        # Counting that has stalled must not pass for an empty road.
        if changes[0][0] is Sight.seeing and now_s - self.counted_until_s > _STALLED_S:
            changes = ((Sight.no_frames, self.counted_until_s), *changes[: _CHANGES - 1])
        for state, since_s in changes:
            content += struct.pack(">HI", state, _age_ms(since_s, now_s))
        return content.ljust(2 * _SUMMARY_REGISTERS, b"\xff")

    def _slot(self, held: Held, slot: int, now_s: float) -> bytes:
        at = (slot - held.oldest) % CAPACITY
        if at >= len(held.passes):
            return b"\xff" * 2 * _PASS_REGISTERS
        each = held.passes[at]
        return struct.pack(
            ">IIBBHHH",
            held.oldest + at,
            _age_ms(each.time_s, now_s),
            each.direction,
            _LABELS.index(each.label),
            _NONE if each.speed_kmh is None else round(each.speed_kmh * 10),
            _NONE if each.length_m is None else round(each.length_m * 100),
            self._journal.id & 0xFFFF,
        )


def _age_ms(time_s: float, now_s: float) -> int:
    return round(min(max(0, (now_s - time_s) * 1000), _OLDEST_MS))


class Bus:
    def __init__(self, port: str, baud: int, address: int, registers: Registers) -> None:
        self._address, self._registers = address, registers
        self._silence_s = max(0.002, 35 / baud)  # 3.5 characters part two frames
        try:
            self._port = serial.Serial(port, baud, timeout=0.2, write_timeout=2, exclusive=True)
        except (OSError, ValueError) as error:
            raise KerbwatchError(f"{port}: the serial port cannot be opened ({error})") from None

    def serve(self, stop: threading.Event) -> None:
        """Goes on through the loss of a USB adapter."""
        while not stop.is_set():
            try:
                if not self._port.is_open:
                    self._port.open()
                    _log.info("%s is back", self._port.name)
                self._listen(stop)
            except OSError as error:
                if self._port.is_open:
                    _log.warning("%s is lost (%s); trying again", self._port.name, error)
                self._port.close()
                stop.wait(_REOPEN_S)
        self._port.close()

    def _listen(self, stop: threading.Event) -> None:
        heard = b""
        while not stop.is_set():
            news = self._port.read(self._port.in_waiting or 1)
            # A request is the last thing on the wire, as the station then waits for its answer.
            heard = (heard + news)[-_REQUEST_BYTES:] if news else b""
            ours = len(heard) == _REQUEST_BYTES and heard[0] == self._address and heard[1] < 0x80
            if ours and _sealed(heard[:-2]) == heard:
                answer = self._answer(heard, time.monotonic())
                time.sleep(self._silence_s)
                if not self._port.in_waiting:
                    self._port.write(_sealed(answer))
                heard = b""

    def _answer(self, request: bytes, now_s: float) -> bytes:
        address, function, first, count = struct.unpack(">BBHH", request[:-2])
        if function != _READ_HOLDING:
            fault = _ILLEGAL_FUNCTION
        elif not 1 <= count <= _MAX_REGISTERS:
            fault = _ILLEGAL_VALUE
        elif content := self._registers.read(first, count, now_s):
            return bytes((address, function, len(content))) + content
        else:
            fault = _ILLEGAL_ADDRESS
        return bytes((address, function | 0x80, fault))


def _sealed(frame: bytes) -> bytes:
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2, "big")
