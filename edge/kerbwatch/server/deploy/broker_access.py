"""Mosquitto's password file and access rules."""

import base64
import hashlib
import secrets
from collections.abc import Mapping

from kerbwatch.core.config import EDGE_USER
from kerbwatch.core.records import STATION_PUBLISHES, STATION_RECEIVES

# Mosquitto's own number. The passwords are random, so more rounds would only slow a reconnect.
_ROUNDS = 101


def password_file(passwords: Mapping[str, str]) -> str:
    return "".join(f"{user}:{_hashed(password)}\n" for user, password in passwords.items())


def _hashed(password: str) -> str:
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _ROUNDS)
    return f"$7${_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"


def access_rules() -> str:
    """%u is the name that a client logged in with."""
    lines = [
        *(f"pattern write kerbwatch/%u/{leaf}" for leaf in STATION_PUBLISHES),
        *(f"pattern read kerbwatch/%u/{leaf}" for leaf in STATION_RECEIVES),
        "",
        f"user {EDGE_USER}",
        "topic readwrite kerbwatch/#",
    ]
    return "\n".join(lines) + "\n"
