"""A column mapping: what a publisher's headers stand for."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

from msgspec import Struct

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import Table, name_key
from kerbwatch.files.toml_files import read_toml, suggestion

_FOLDER = Path(__file__).with_name("mappings")
BUILT_IN_MAPPINGS = ("dft", "webtris", "webtris-report")

Role = Literal[
    "link", "direction", "lane", "length", "speed", "date", "time", "hour", "day", "minutes",
    "class", "count", "latitude", "longitude", "end_latitude", "end_longitude", "geometry",
    "vehicle_length",
]  # fmt: skip


class ColumnMapping(Struct, frozen=True):
    format: Literal[1]
    description: str = ""
    columns: dict[Role, str] = {}
    units: dict[Literal["length", "speed", "vehicle_length"], str] = {}
    classes: dict[str, str] = {}  # by header or label: a class, or total, ignore or no_emissions
    other_columns: Literal["refuse", "ignore"] = "refuse"
    repeated_times: Literal["refuse", "average"] = "refuse"


def choose_mapping(table: Table, name: str | None) -> ColumnMapping:
    """The one named, or else a built-in one whose class columns are all in the table."""
    if name in BUILT_IN_MAPPINGS:
        return _built_in(name)
    if name is not None:
        if not Path(name).suffix:
            raise KerbwatchError(f"no mapping {name!r}; {suggestion(name, BUILT_IN_MAPPINGS)}")
        return read_toml(Path(name), ColumnMapping)
    headers = set(map(name_key, table.headers))
    for known in BUILT_IN_MAPPINGS:
        mapping = _built_in(known)
        if {name_key(header) for header, to in mapping.classes.items() if to != "total"} <= headers:
            table.note(f"read with the mapping {known} (--mapping): {mapping.description}")
            return mapping
    return ColumnMapping(1)


def _built_in(name: str) -> ColumnMapping:
    return read_toml(_FOLDER / f"{name}.toml", ColumnMapping)


def mapped(table: Table, mapping: ColumnMapping, *, strict: bool) -> Table:
    """The table with the mapping as its options, under the user's own.

    A publisher's downloads do not all have the same columns, so only a user's file is `strict`.
    """
    headers = set(map(name_key, table.headers))
    columns = {
        str(role): header
        for role, header in mapping.columns.items()
        if strict or name_key(header) in headers
    }
    units = {str(role): unit for role, unit in mapping.units.items()}
    own = table.options
    options = replace(own, columns={**columns, **own.columns}, units={**units, **own.units})
    return replace(table, options=options)
