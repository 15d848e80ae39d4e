"""The counter's Modbus RTU server, with the registers of docs/reference/protocols.md.

pymodbus supplies only the CRC. Its own server is not used, since it loses frame synchronisation in
the replies of other devices on a shared bus.
"""

import logging
import math
import struct
import threading
import time

import serial
from pymodbus.framer import FramerRTU

from kerbwatch.camera.journal import CAPACITY, Journal, Snapshot
from kerbwatch.camera.passes import CameraState
from kerbwatch.core.errors import KerbwatchError

_MAP_ID = 0x4B01
_SUMMARY_REGISTERS = 44
_RING_START = 256
_PASS_REGISTERS = 8
_MAX_CHANGES = 12
_STALLED_S = 3.0
_NOT_MEASURED = 0xFFFF
_MAX_AGE_MS = 0xFFFFFFFF
_LABELS = ("unknown", "bicycle", "motorcycle", "car", "bus", "truck")  # by their codes

_READ_HOLDING = 3
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3
_REQUEST_BYTES = 8
_MAX_REGISTERS = 125
_REOPEN_S = 1.0

_log = logging.getLogger(__name__)


class Registers:
    """The register map. One thread sets the state and fills the journal, while another reads."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.counted_until_s = math.inf  # the time of the last frame that was counted
        self._changes: tuple[tuple[CameraState, float], ...] = ((CameraState.restarted, -math.inf),)

    @property
    def state(self) -> CameraState:
        return self._changes[0][0]

    def set_state(self, state: CameraState, since_s: float) -> None:
        if state is not self.state:
            since_s = max(since_s, self._changes[0][1])
            self._changes = ((state, since_s), *self._changes)[:_MAX_CHANGES]

    def read(self, first: int, count: int, now_s: float) -> bytes | None:
        """Returns the registers' bytes, or None if any of them does not exist."""
        snapshot = self._journal.snapshot
        if first + count <= _SUMMARY_REGISTERS:
            return self._summary(snapshot, now_s)[2 * first : 2 * (first + count)]
        if first < _RING_START or first + count > _RING_START + CAPACITY * _PASS_REGISTERS:
            return None
        slot, skipped = divmod(first - _RING_START, _PASS_REGISTERS)
        slots = range(slot, slot + math.ceil((skipped + count) / _PASS_REGISTERS))
        content = b"".join(self._slot(snapshot, each, now_s) for each in slots)
        return content[2 * skipped : 2 * (skipped + count)]

    def _summary(self, snapshot: Snapshot, now_s: float) -> bytes:
        content = struct.pack(
            ">HHIII", _MAP_ID, 0, self._journal.id, snapshot.oldest, snapshot.next
        )
        changes = self._changes
        # Counting that has stalled must not look like an empty road.
        if changes[0][0] is CameraState.seeing and now_s - self.counted_until_s > _STALLED_S:
            changes = ((CameraState.no_frames, self.counted_until_s), *changes[: _MAX_CHANGES - 1])
        for state, since_s in changes:
            content += struct.pack(">HI", state, _age_ms(since_s, now_s))
        return content.ljust(2 * _SUMMARY_REGISTERS, b"\xff")

    def _slot(self, snapshot: Snapshot, slot: int, now_s: float) -> bytes:
        at = (slot - snapshot.oldest) % CAPACITY
        if at >= len(snapshot.passes):
            return b"\xff" * 2 * _PASS_REGISTERS
        each = snapshot.passes[at]
        return struct.pack(
            ">IIBBHHH",
            snapshot.oldest + at,
            _age_ms(each.time_s, now_s),
            each.direction,
            _LABELS.index(each.label),
            _NOT_MEASURED if each.speed_kmh is None else round(each.speed_kmh * 10),
            _NOT_MEASURED if each.length_m is None else round(each.length_m * 100),
            self._journal.id & 0xFFFF,
        )


def _age_ms(time_s: float, now_s: float) -> int:
    return round(min(max(0, (now_s - time_s) * 1000), _MAX_AGE_MS))


class ModbusServer:
    """Answers the station on a serial port, as one device among several."""

    def __init__(self, port: str, baud: int, address: int, registers: Registers) -> None:
        self._address, self._registers = address, registers
        self._silence_s = max(0.002, 35 / baud)  # 3.5 characters separate two frames
        try:
            self._port = serial.Serial(port, baud, timeout=0.2, write_timeout=2, exclusive=True)
        except (OSError, ValueError) as error:
            raise KerbwatchError(f"{port}: the serial port cannot be opened ({error})") from None

    def serve(self, stop: threading.Event) -> None:
        """Answers requests until stopped, and reopens the port if a USB adapter is unplugged."""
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
        tail = b""
        while not stop.is_set():
            chunk = self._port.read(self._port.in_waiting or 1)
            # A request is the last thing on the wire, as the station then waits for its answer.
            tail = (tail + chunk)[-_REQUEST_BYTES:] if chunk else b""
            ours = len(tail) == _REQUEST_BYTES and tail[0] == self._address and tail[1] < 0x80
            if ours and _with_crc(tail[:-2]) == tail:
                answer = self._answer(tail, time.monotonic())
                time.sleep(self._silence_s)
                if not self._port.in_waiting:
                    self._port.write(_with_crc(answer))
                tail = b""

    def _answer(self, request: bytes, now_s: float) -> bytes:
        address, function, first, count = struct.unpack(">BBHH", request[:-2])
        if function != _READ_HOLDING:
            code = _ILLEGAL_FUNCTION
        elif not 1 <= count <= _MAX_REGISTERS:
            code = _ILLEGAL_VALUE
        elif content := self._registers.read(first, count, now_s):
            return bytes((address, function, len(content))) + content
        else:
            code = _ILLEGAL_ADDRESS
        return bytes((address, function | 0x80, code))


def _with_crc(frame: bytes) -> bytes:
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2, "big")
