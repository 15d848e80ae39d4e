"""Answers the station on a serial port, as one Modbus RTU device among several.

pymodbus seals the frames. Its own server is not used, since it loses its place in the replies of
other devices on a shared bus.
"""

import logging
import struct
import threading
import time

import serial
from pymodbus.framer import FramerRTU

from kerbwatch.camera.registers import Registers
from kerbwatch.core.errors import KerbwatchError

_READ_HOLDING = 3
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3
_REQUEST_BYTES = 8
_MAX_REGISTERS = 125
_REOPEN_S = 1.0

_log = logging.getLogger(__name__)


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
