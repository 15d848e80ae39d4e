"""Reads JSON files that people have written, such as a station's settings."""

import json
from collections import Counter
from pathlib import Path
from typing import Any, NoReturn

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.user_files import read_limited

_MAX_BYTES = 2**20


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
            read_limited(path, _MAX_BYTES), parse_constant=refuse, object_pairs_hook=once_each
        )
    except json.JSONDecodeError as error:
        raise KerbwatchError(f"{path}, line {error.lineno}: not JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise KerbwatchError(f"{path}: not JSON in UTF-8 or UTF-16") from None
    if not isinstance(document, dict):
        raise KerbwatchError(f"{path}: must hold a JSON object, in {{ }}")
    return document
