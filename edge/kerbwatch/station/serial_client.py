"""Sends commands to a station over USB."""

import errno
import os
import secrets
import time
from collections import deque
from typing import Any

import msgspec
import serial

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.station.client import NoAnswerError, StationClient

_REPLY_MARK = b"@reply "
_MAX_LINE_BYTES = 1 << 16


class SerialClient(StationClient):
    """`printed` holds the last lines that were not replies, such as why it would not start."""

    def __init__(self, port: str) -> None:
        self.name = port
        self.printed: deque[str] = deque(maxlen=50)
        self._unread = b""
        try:
            self._port = serial.Serial(port, 115_200, timeout=0.1, write_timeout=10, exclusive=True)
        except serial.SerialException as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            busy = "another program is using it" if error.errno == errno.EAGAIN else None
            raise KerbwatchError(f"{port}: cannot open the port: {busy or cause}") from None

    def close(self) -> None:
        self._port.close()

    def _exchange(
        self, command: str, arguments: dict[str, object], timeout_s: float
    ) -> dict[str, Any] | None:
        request = {"id": secrets.token_hex(8), "command": command, "args": arguments}
        deadline = time.monotonic() + timeout_s
        try:
            if not self._port.is_open:
                self._port.open()
            # The first line break ends whatever was left half typed.
            self._port.write(b"\n" + self._check_size(msgspec.json.encode(request)) + b"\n")
            while time.monotonic() < deadline:
                self._unread += self._port.read(self._port.in_waiting or 1)
                *lines, rest = self._unread.split(b"\n")
                self._unread = rest[-_MAX_LINE_BYTES:]
                replies = [self._parse_line(line) for line in lines]
                for reply in replies:
                    if reply.get("id") == request["id"]:
                        return reply
        except OSError as error:  # a real board's port goes away at each reset
            self._port.close()
            raise NoAnswerError(f"{self.name}: lost the port: {error}") from None
        return None

    def _parse_line(self, line: bytes) -> dict[str, Any]:
        try:
            return msgspec.json.decode(line.partition(_REPLY_MARK)[2], type=dict[str, Any])
        except (msgspec.DecodeError, UnicodeDecodeError):
            self.printed.append(line.decode(errors="replace").rstrip())
            return {}
