"""Sends signed commands to a station through the broker, and checks its replies."""

import hmac
import queue
import secrets
import time
from typing import Any

import msgspec

from kerbwatch.core.config import MqttSettings
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.server.ingest.inbox import Delivery
from kerbwatch.server.ingest.link import BrokerLink
from kerbwatch.station.client import RefusedError, StationClient

_CONNECT_S = 10
_RESEND_S = 3.0


class WrongKeyError(RefusedError):
    """The station refused the signature. That refusal is unsigned, so it could be forged."""


class MqttClient(StationClient):
    def __init__(self, broker: MqttSettings, station: str, key: str) -> None:
        self.name = station
        self.key = key
        self._nonce = ""
        self._replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        client_id = "kerbwatch-command-" + secrets.token_hex(6)
        self._link = BrokerLink(broker, client_id, ["reply"], self._deliver)
        self._link.start()
        if not self._link.subscribed.wait(_CONNECT_S):
            self._link.stop()
            raise KerbwatchError(f"broker: {self._link.problem.text}")

    def close(self) -> None:
        self._link.stop()

    def _deliver(self, delivery: Delivery) -> None:
        if delivery.station == self.name:
            self._replies.put(delivery.payload)

    def _exchange(
        self, command: str, arguments: dict[str, object], timeout_s: float
    ) -> dict[str, Any] | None:
        """Sends until a reply comes. The station answers a repeat with its earlier reply."""
        request_id = secrets.token_hex(8)
        deadline = time.monotonic() + timeout_s
        while (left_s := deadline - time.monotonic()) > 0:
            request = {
                "id": request_id,
                "nonce": self._nonce,
                "command": command,
                "args": arguments,
            }
            envelope = seal_command(self.key, self.name, dict(request))
            self._link.publish(
                self.name, "command", self._check_size(msgspec.json.encode(envelope))
            )
            if reply := self._await_reply(request_id, envelope["mac"], min(left_s, _RESEND_S)):
                self._nonce = reply["nonce"]
                if not reply.get("stale"):
                    return reply
                if "earlier" in reply:
                    return dict(reply["earlier"])
        return None

    def _await_reply(self, request_id: str, mac: object, wait_s: float) -> dict[str, Any] | None:
        deadline = time.monotonic() + wait_s
        while (left_s := deadline - time.monotonic()) > 0:
            try:
                envelope = msgspec.json.decode(
                    self._replies.get(timeout=left_s), type=dict[str, Any]
                )
            except (queue.Empty, msgspec.DecodeError, UnicodeDecodeError, RecursionError):
                continue
            if "refused" in envelope and envelope.get("mac") == mac:
                raise WrongKeyError(f"{self.name}: refused: {envelope['refused']!r:.60}")
            reply = open_reply(self.key, self.name, envelope)
            if reply and reply.get("id") == request_id:
                return reply
        return None


def mac(key: str, purpose: str, station: str, text: str) -> str:
    signed = f"{purpose}\n{station}\n{text}".encode()
    return hmac.digest(bytes.fromhex(key), signed, "sha256").hex()


def seal_command(key: str, station: str, request: dict[str, object]) -> dict[str, object]:
    body = msgspec.json.encode(request).decode()
    return {"v": 1, "body": body, "mac": mac(key, "command", station, body)}


def open_reply(key: str, station: str, envelope: dict[str, Any]) -> dict[str, Any] | None:
    """Returns the reply in a signed envelope, or None if the signature is wrong."""
    body, given = envelope.get("body"), envelope.get("mac")
    if not (isinstance(body, str) and isinstance(given, str)):
        return None
    if not hmac.compare_digest(mac(key, "reply", station, body).encode(), given.encode()):
        return None
    return msgspec.json.decode(body, type=dict[str, Any])
