"""Reads a user's file whole, up to a limit, as bytes or as JSON."""

import json
from collections import Counter
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import msgspec

from kerbwatch.core.errors import KerbwatchError

T = TypeVar("T")
_PIECE_BYTES = 1 << 20
_MAX_OBJECT_BYTES = 1 << 20


def read_limited(path: Path, max_bytes: int) -> bytes:
    """Reads in pieces, since a pipe or a device has no size to ask for first."""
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


def read_object(path: Path) -> dict[str, Any]:
    """Reads one JSON object. Errors never quote the file, which may hold secrets."""

    def refuse(constant: str) -> NoReturn:
        raise KerbwatchError(f"{path}: {constant} is not a number that JSON allows")

    def once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for name, count in Counter(name for name, _ in pairs).items():
            if count > 1:
                raise KerbwatchError(f"{path}: {name[:40]!r} is given twice in one object")
        return dict(pairs)

    try:
        document = json.loads(
            read_limited(path, _MAX_OBJECT_BYTES),
            parse_constant=refuse,
            object_pairs_hook=once_each,
        )
    except json.JSONDecodeError as error:
        raise KerbwatchError(f"{path}, line {error.lineno}: not JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise KerbwatchError(f"{path}: not JSON in UTF-8 or UTF-16") from None
    if not isinstance(document, dict):
        raise KerbwatchError(f"{path}: must hold a JSON object, in {{ }}")
    return document
