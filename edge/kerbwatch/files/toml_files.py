"""The one way to read a user's TOML file: any editor's encoding, and errors that name the key."""

import difflib
import json
import math
import re
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.user_files import read_limited

T = TypeVar("T")
Keys = tuple[str | int, ...]

MAX_BYTES = 16 * 2**20
# Errors end up in logs, so they never quote a value that may be a secret.
_SECRET = re.compile(r"password|token|secret|users|webhooks|\bkey\b|_key\b", re.IGNORECASE)
_PLAIN_TYPES = {
    "int": "a whole number",
    "float": "a number",
    "str": "text in quotes",
    "bool": "true or false",
    "object": "a table",
    "array": "a list",
}


def read_toml(path: Path, type: type[T]) -> T:
    """Reads a TOML file into `type`, and refuses unknown keys at every depth."""
    content = read_limited(Path(path), MAX_BYTES)
    return parse_toml(_decode(content, path), type, str(path))


def read_own_toml(given: str, path: Path, type: type[T], what: str, built_in: Iterable[str]) -> T:
    """Reads the user's file for a name that is not built in, or reports a misspelling."""
    if path.is_file() or path.suffix.lower() == ".toml" or "/" in given:
        return read_toml(path, type)
    raise KerbwatchError(
        f"{given!r} is neither a built-in {what} nor a file; " + suggestion(given, built_in)
    )


def parse_toml(text: str, type: type[T], origin: str) -> T:
    """Parses TOML text into `type`. `origin` stands for the file in error messages."""
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise KerbwatchError(
            f"{origin}: not valid TOML: {error}{_quote_line(text, error)}"
        ) from None
    except (RecursionError, ValueError):
        raise KerbwatchError(f"{origin}: a value is nested too deeply, or far too long") from None
    for keys, value, expected in _walk(document, inspect.type_info(type)):
        if problem := _problem(keys, value, expected):
            raise KerbwatchError(f"{origin}: {problem}")
    try:
        return msgspec.convert(document, type, dec_hook=_decode_path, str_keys=True)
    except msgspec.ValidationError as error:
        raise KerbwatchError(f"{origin}: {_explain(str(error), document, type)}") from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else all of them."""
    by_lower_case = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if near:
        return f"did you mean {by_lower_case[near[0]]!r}?"
    return f"choose from {', '.join(by_lower_case.values())}"


def _decode(content: bytes, path: Path) -> str:
    try:  # by a byte-order mark or, without one, by where the zero bytes stand
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise KerbwatchError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    return re.sub(r"\r+\n?", "\n", text)


def _decode_path(type: type, value: object) -> Path:
    if type is not Path:
        raise NotImplementedError(type)
    if not isinstance(value, str):
        raise TypeError("Expected `str`")
    return Path(value)


def _quote_line(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hint = "; write a Windows path with / or in 'single quotes'" if "\\" in line else ""
    return hint if _SECRET.search(text) else f": {line.strip()[:80]}{hint}"


def _dotted(keys: Keys) -> str:
    """The path of a key, for a message. Entries of a list count from 1."""
    parts = (f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys)
    return "".join(parts).removeprefix(".")


def _walk(
    value: Any, expected: inspect.Type, keys: Keys = ()
) -> Iterator[tuple[Keys, Any, inspect.Type]]:
    """Every value in the document, with the type that it should have."""
    while isinstance(expected, inspect.Metadata):
        expected = expected.type
    if isinstance(expected, inspect.UnionType):
        kinds = [kind for kind in expected.types if _fits(value, kind)]
        if len(kinds) == 1:
            expected = kinds[0]
    yield keys, value, expected
    if isinstance(value, dict):
        fields = expected.fields if isinstance(expected, inspect.StructType) else ()
        types = {field.encode_name: field.type for field in fields}
        other = getattr(expected, "value_type", inspect.AnyType())
        for key, item in value.items():
            yield from _walk(item, types.get(key, other), (*keys, key))
    elif isinstance(value, list):
        item_type = getattr(expected, "item_type", inspect.AnyType())
        for index, item in enumerate(value):
            yield from _walk(item, item_type, (*keys, index))


def _fits(value: object, kind: inspect.Type) -> bool:
    if isinstance(kind, inspect.StructType | inspect.DictType):
        return isinstance(value, dict)
    if isinstance(kind, inspect.CollectionType | inspect.TupleType):
        return isinstance(value, list)
    return not isinstance(kind, inspect.NoneType) and not isinstance(value, dict | list)


def _problem(keys: Keys, value: object, expected: inspect.Type) -> str | None:
    if isinstance(value, float) and not math.isfinite(value):
        return f"{_dotted(keys)}: expected a finite number, got {value}"
    if isinstance(expected, inspect.LiteralType) and value not in expected.values:
        names = [name for name in expected.values if isinstance(name, str)]
        choices = " or ".join(map(repr, expected.values))
        hint = suggestion(str(value), names) if names else f"expected {choices}"
        return f"{_dotted(keys)}: unknown value {value!r}; {hint}"
    if not isinstance(value, dict):
        return None
    if isinstance(expected, inspect.StructType):
        known = [field.encode_name for field in expected.fields]
        known += [expected.tag_field] if expected.tag_field else []
    elif isinstance(expected, inspect.DictType) and isinstance(
        expected.key_type, inspect.LiteralType
    ):
        known = [str(name) for name in expected.key_type.values]
    else:
        return None
    for key in value:
        if key not in known:
            return f"unknown key {_dotted((*keys, key))}; {suggestion(key, known)}"
    return None


def _explain(message: str, document: dict[str, Any], type: type[Any]) -> str:
    """Rewords msgspec's error so that it names the key.

    msgspec writes `[...]` for a table's key, so the entry at fault is found by elimination.
    """
    cause, _, place = message.partition(" - at ")
    cause = re.sub(r"^Object missing required field `(.*)`", r"the key \1 is missing", cause)
    if cause.startswith("Expected `"):
        cause = "e" + re.sub("`([^`]*)`", _plain_type, cause)[1:]
    keys: list[str | int] = []
    value: Any = document
    for name, index in re.findall(r"\.([^.\[`]+)|\[(\d+|\.\.\.)\]", place):
        key: str | int | None = name or (None if index == "..." else int(index))
        if key is None:
            key = next((k for k in value if _fails_alone(document, value, k, type, message)), None)
        if key is None:
            break
        keys.append(key)
        value = value[key]
    dotted = _dotted(tuple(keys))
    shown = "" if isinstance(value, dict | list) or _SECRET.search(dotted) else f" ({value!r})"
    return f"{dotted}: {cause}{shown}" if keys else cause


def _plain_type(match: re.Match[str]) -> str:
    names = [name for name in match[1].split(" | ") if name != "null"]
    return " or ".join(_PLAIN_TYPES.get(name, name) for name in names)


def _fails_alone(
    document: dict[str, Any], table: dict[str, Any], key: str, type: type[Any], message: str
) -> bool:
    whole = dict(table)
    table.clear()
    table[key] = whole[key]
    try:
        msgspec.convert(document, type, dec_hook=_decode_path, str_keys=True)
    except msgspec.ValidationError as error:
        return str(error) == message
    finally:
        table.clear()
        table.update(whole)
    return False
