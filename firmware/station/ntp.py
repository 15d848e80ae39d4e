"""Asks a time server (SNTP, RFC 4330) without blocking, which `ntptime` would."""

import asyncio
import errno
import os
import socket
import struct
import time

_PORT = 123
_CLIENT_VERSION_4 = 0x23
_SERVER_MODE = 4
_UNSYNCHRONISED = 3
_UNIX_AT_1900 = -2_208_988_800
_LOOK_EVERY_MS = 20
_DEADLINE_MS = 1500


async def ask(ip: str) -> int:
    """Asks the server for the time, in Unix ms."""
    nonce = os.urandom(8)
    client = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        client.setblocking(False)
        sent = time.ticks_ms()
        question = bytes((_CLIENT_VERSION_4,)) + bytes(39) + nonce
        client.sendto(question, socket.getaddrinfo(ip, _PORT)[0][-1])
        while True:
            await asyncio.sleep_ms(_LOOK_EVERY_MS)
            waited_ms = time.ticks_diff(time.ticks_ms(), sent)
            if waited_ms > _DEADLINE_MS:
                raise OSError("the time server did not answer")
            try:
                answer = client.recv(48)
            except OSError as error:
                if error.errno != errno.EAGAIN:
                    raise
            else:
                if len(answer) == 48 and answer[24:32] == nonce:
                    return _unix_ms(answer) + waited_ms // 2
    finally:
        client.close()


def _unix_ms(answer: bytes) -> int:
    if answer[0] & 7 != _SERVER_MODE or answer[0] >> 6 == _UNSYNCHRONISED or not 0 < answer[1] < 16:
        raise OSError("the time server does not know the time")
    seconds, fraction = struct.unpack_from(">II", answer, 40)
    if seconds < 1 << 31:  # The count starts again in 2036.
        seconds += 1 << 32
    return int((seconds + _UNIX_AT_1900) * 1000 + (fraction * 1000 >> 32))
