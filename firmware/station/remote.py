"""Commands over MQTT. Each is signed, and names a nonce that the station uses only once.

The nonce is random and lives in memory, so refusing a replay takes neither a clock nor the flash.
"""

import asyncio
import json
import os
from binascii import hexlify

from station import signing, wire

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from station.clock import Clock
    from station.commands import Dispatcher
    from station.drivers import Section
    from station.link import Link

_MAX_WAITING = 4
_NONCE_LIFE_S = 3600  # So that a command which was held back cannot be delivered much later.


class Remote:
    def __init__(
        self, link: "Link", config: "Section", commands: "Dispatcher", clock: "Clock"
    ) -> None:
        self.refused = 0
        self._link = link
        self._config = config
        self._commands = commands
        self._clock = clock
        self._waiting: list[bytes] = []
        self._arrived = asyncio.Event()
        self._last_reply: dict[str, Any] | None = None
        self._renew_nonce()
        link.listeners["command"] = self._on_command

    async def run(self) -> None:
        while True:
            await self._arrived.wait()
            self._arrived.clear()
            while self._waiting:
                reply = await self.answer(self._waiting.pop(0))
                try:
                    await self._link.publish("reply", [json.dumps(reply)])
                except Exception as error:  # The sender will ask again.
                    print("remote:", error)

    async def answer(self, payload: bytes) -> "dict[str, Any]":
        envelope = wire.json_object(payload)
        body, given = envelope.get("body"), envelope.get("mac")
        config = dict(self._config)  # The reply to a change of key is signed with the old one.
        if not (
            config["key"]
            and envelope.get("v") == 1
            and isinstance(body, str)
            and isinstance(given, str)
            and signing.same(hexlify(signing.mac(config, "command", body)), given.encode())
        ):
            self.refused += 1
            cause = "wrong signature" if config["key"] else "the station has no key"
            return {"v": 1, "refused": cause, "mac": wire.quotable(given) or ""}
        text = json.dumps(await self._answer_signed(wire.json_object(body.encode())))
        return {"v": 1, "body": text, "mac": hexlify(signing.mac(config, "reply", text)).decode()}

    async def _answer_signed(self, request: "dict[str, Any]") -> "dict[str, Any]":
        if self._clock.uptime_s() > self._nonce_ends_s:
            self._renew_nonce()
        if request.get("nonce") == self._nonce:
            self._renew_nonce()
            reply = self._last_reply = await self._commands.answer(request, over_usb=False)
        else:
            self.refused += bool(request.get("nonce"))  # With none, it only asks for the nonce.
            asked = wire.quotable(request.get("id"))
            reply = {"id": asked, "ok": False, "error": "stale nonce", "stale": True}
            if self._last_reply and self._last_reply["id"] == reply["id"]:
                reply["earlier"] = self._last_reply  # Its sender may have missed that.
        return reply | {"nonce": self._nonce}

    def _renew_nonce(self) -> None:
        self._nonce = hexlify(os.urandom(16)).decode()
        self._nonce_ends_s = self._clock.uptime_s() + _NONCE_LIFE_S

    def _on_command(self, payload: bytes) -> None:
        if payload and len(self._waiting) < _MAX_WAITING:
            self._waiting.append(payload)
            self._arrived.set()
