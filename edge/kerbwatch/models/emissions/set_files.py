"""Finds, reads and writes factor set files."""

import json
import re
from functools import cache
from pathlib import Path
from typing import Any

import msgspec

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.toml_files import read_own_toml, read_toml
from kerbwatch.models.emissions.factor_set import FactorSet

DEFAULT_SET = "emep-2019"
BUILT_IN_SETS = (DEFAULT_SET, "npi-hebron", "tehran-1997", "ulaanbaatar-2018")


def load_factor_set(name_or_path: str, base_dir: Path = Path(".")) -> FactorSet:
    """A built-in set by its name, or a set file by its path from `base_dir`."""
    if name_or_path in BUILT_IN_SETS:
        return _built_in(name_or_path)
    return read_own_toml(
        name_or_path, base_dir / name_or_path, FactorSet, "factor set", BUILT_IN_SETS
    )


@cache
def _built_in(name: str) -> FactorSet:
    return read_toml(Path(__file__).with_name("sets") / f"{name}.toml", FactorSet)


def name_for_file(path: Path) -> str:
    return re.sub(r"[^A-Za-z0-9._-]+", "-", path.stem).strip("._-")[:64] or "own"


def write_factor_set(factor_set: FactorSet, path: Path) -> None:
    """Replaces the file in one step, since a running edge may be about to read it."""
    if path.suffix.lower() != ".toml":  # also keeps a slip from overwriting the source table
        raise KerbwatchError(f"{path}: the name of a set file ends in .toml")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.part")
    draft.write_text(_as_toml(factor_set), encoding="utf-8", newline="\n")
    draft.replace(path)


def _as_toml(factor_set: FactorSet) -> str:
    """One curve a line. TOML libraries write one number a line, which nobody could review."""
    document = msgspec.to_builtins(factor_set)
    categories = document.pop("categories")
    tables = {name: document.pop(name) for name in ("classes", "fuels") if name in document}
    blocks = [_block("", document)]
    blocks += [_block(f"[{name}]\n", table) for name, table in tables.items()]
    for name, category in categories.items():
        vehicles = category.pop("vehicles", ())
        blocks.append(_block(f"[categories.{name}]\n", category))
        blocks += [_block(f"[[categories.{name}.vehicles]]\n", vehicle) for vehicle in vehicles]
    return "\n".join(blocks)


def _block(heading: str, table: dict[str, Any]) -> str:
    lines = []
    for key, value in table.items():
        if key.endswith("g_per_km"):
            lines += [f"{key}.{name} = {_inline(factor)}" for name, factor in value.items()]
        elif key == "notes":
            lines += ["notes = [", *(f"  {_inline(note)}," for note in value), "]"]
        else:
            lines.append(f"{key} = {_inline(value)}")
    return heading + "".join(f"{line}\n" for line in lines)


def _inline(value: object) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{key} = {_inline(item)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False)
