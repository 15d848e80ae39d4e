"""Reads a user's file whole, up to a limit. A pipe or a device has no size to ask for first."""

import json
from pathlib import Path
from typing import TypeVar

import msgspec

from kerbwatch.core.errors import KerbwatchError

T = TypeVar("T")
_PIECE_BYTES = 1 << 20


def read_limited(path: Path, max_bytes: int) -> bytes:
    too_large = f"{path}: larger than the limit of {max_bytes >> 20} MiB"
    pieces: list[bytes] = []
    try:
        if path.stat().st_size > max_bytes:
            raise KerbwatchError(too_large)
        with path.open("rb") as file:
            while piece := file.read(_PIECE_BYTES):
                if len(pieces) * _PIECE_BYTES + len(piece) > max_bytes:
                    raise KerbwatchError(too_large)
                pieces.append(piece)
    except OSError as error:
        raise KerbwatchError(f"{path}: {error.strerror or error}") from None
    return b"".join(pieces)


def read_json(path: Path, type: type[T], max_bytes: int, what: str) -> T:
    """Reads JSON in any Unicode encoding, since PowerShell redirects output as UTF-16."""
    content = read_limited(path, max_bytes)
    try:
        return msgspec.json.decode(content.decode(json.detect_encoding(content)), type=type)
    except UnicodeDecodeError:
        raise KerbwatchError(f"{path}: not UTF-8; save the file as UTF-8") from None
    except (msgspec.DecodeError, RecursionError) as error:
        raise KerbwatchError(f"{path}: not {what}: {error}") from None
