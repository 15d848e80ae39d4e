"""Reads a user's file whole, up to a limit. A pipe or a device has no size to ask for first."""

from pathlib import Path

from kerbwatch.core.errors import KerbwatchError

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
