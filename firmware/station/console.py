"""Commands over USB serial, one to a line. Whoever holds the cable needs no key."""

import asyncio
import json
import select
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from station.commands import Dispatcher

_REPLY_MARK = "@reply "  # Sets replies apart from whatever else is printed.
_MAX_LINE_BYTES = 16_384
_BURST_BYTES = 256


async def serve(commands: "Dispatcher") -> None:
    port: Any = sys.stdin.buffer
    stream: Any = asyncio.StreamReader(port)
    waiting = select.poll()
    waiting.register(port, select.POLLIN)
    line = bytearray()
    # The port blocks until it has all that was asked for, so it is read a byte at a time.
    while burst := await stream.read(1):
        while len(burst) < _BURST_BYTES and waiting.poll(0):
            burst += port.read(1) or b"\n"
        for byte in burst:
            if byte not in (10, 13):
                if len(line) <= _MAX_LINE_BYTES:
                    line.append(byte)
            elif line:
                print(_REPLY_MARK + json.dumps(await _answer(commands, bytes(line))))
                line = bytearray()


async def _answer(commands: "Dispatcher", line: bytes) -> "dict[str, Any]":
    if len(line) > _MAX_LINE_BYTES:
        return {"id": None, "ok": False, "error": "the line is too long"}
    try:
        text = line.decode().strip()
        request = json.loads(text) if text.startswith("{") else {"command": text}
    except (ValueError, RuntimeError):
        return {"id": None, "ok": False, "error": "the line is not JSON in UTF-8"}
    return await commands.answer(request, over_usb=True)
