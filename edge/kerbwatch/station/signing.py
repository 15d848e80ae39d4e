"""The signed envelope of commands and replies, as in `docs/protocol.md`."""

import hmac
from typing import Any

import msgspec


def mac(key: str, purpose: str, station: str, text: str) -> str:
    signed = f"{purpose}\n{station}\n{text}".encode()
    return hmac.digest(bytes.fromhex(key), signed, "sha256").hex()


def seal_command(key: str, station: str, request: dict[str, object]) -> dict[str, object]:
    body = msgspec.json.encode(request).decode()
    return {"v": 1, "body": body, "mac": mac(key, "command", station, body)}


def open_reply(key: str, station: str, envelope: dict[str, Any]) -> dict[str, Any] | None:
    """None unless the holder of that key wrote it."""
    body, given = envelope.get("body"), envelope.get("mac")
    if not (isinstance(body, str) and isinstance(given, str)):
        return None
    if not hmac.compare_digest(mac(key, "reply", station, body).encode(), given.encode()):
        return None
    return msgspec.json.decode(body, type=dict[str, Any])
