"""Columns of a user's table as the studies need them: in range, in known units and words."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.units import convert
from kerbwatch.files.tables import Table, name_key, split_unit
from kerbwatch.files.toml_files import suggestion

_TOTAL = re.compile(r"(grand|sub)?totals?|sum|summe|gesamt|all|allvehicles|allday")
_LARGEST = 1e18


def is_total(cell: str) -> bool:
    return _TOTAL.fullmatch(name_key(cell)) is not None


def without_total_rows(table: Table, columns: Iterable[int | None]) -> Table:
    named = [at for at in columns if at is not None]
    totals = {n for n, row in enumerate(table.rows) if any(is_total(row[at]) for at in named)}
    if not totals or len(totals) == len(table):
        return table
    table.note(f"left out {len(totals)} rows of totals, from line {table.lines[min(totals)]}")
    return table.select([n for n in range(len(table)) if n not in totals])


def amounts(table: Table, column: int, *, required: bool = True, most: float = _LARGEST) -> Floats:
    values = table.numbers(column, required=required)
    for row in np.flatnonzero((values < 0) | (values > most))[:1]:
        cause = "is negative" if values[row] < 0 else f"is more than {most:g}"
        raise table.error(f"{values[row]:g} {cause}", int(row), column)
    return values


def optional_amounts(
    table: Table, names: Iterable[str], default: float = np.nan, most: float = _LARGEST
) -> Floats:
    """`default` fills an absent column and empty cells."""
    column = table.find(*names)
    if column is None:
        return np.full(len(table), default)
    values = amounts(table, column, required=False, most=most)
    return np.where(np.isnan(values), default, values)


def find_measure(table: Table, *names: str) -> int | None:
    """Like `Table.find`, but the header may end in a unit, as `speed_mph` does."""
    if any(name_key(given) == name_key(names[0]) for given in table.options.columns):
        return table.find(names[0])
    bare = [name_key(split_unit(header)[0]) for header in table.headers]
    whole = [name_key(header) for header in table.headers]
    for key in map(name_key, names):
        for keys in (whole, bare):
            if key in keys:
                return keys.index(key)
    return None


def stated_unit(table: Table, column: int, name: str) -> str | None:
    return table.options.units.get(name) or split_unit(table.headers[column])[1]


def unit_of(table: Table, column: int, name: str, assumed: str) -> str:
    """The column's unit, which must measure the same thing as `assumed`."""
    stated = stated_unit(table, column, name)
    if stated is None:
        table.note(f"{table.headers[column]!r} is taken to be in {assumed} (--unit {name}=UNIT)")
    try:
        convert(1.0, stated or assumed, assumed)
    except KerbwatchError as error:
        raise table.error(str(error), column=column) from None
    return stated or assumed


def unit_scale(table: Table, column: int, name: str, unit: str) -> float:
    """What brings the column to `unit`, which is assumed if none is stated."""
    return convert(1.0, unit_of(table, column, name, unit), unit)


def words(
    table: Table, column: int, kind: str, known: Iterable[str], aliases: Mapping[str, str]
) -> list[str]:
    """Each cell as one of `known`, whatever its case and punctuation."""
    known = list(known)
    by_key = {name_key(alias): name for alias, name in aliases.items() if name in known}
    by_key |= {name_key(name): name for name in known}
    cells = table.text(column)
    for row, cell in enumerate(cells):
        if name_key(cell) not in by_key:
            raise table.error(f"unknown {kind} {cell!r}; {suggestion(cell, known)}", row, column)
    return [by_key[name_key(cell)] for cell in cells]


def notes_of(table: Table) -> list[str]:
    return [f"{table.path.name}: {text}" for text in table.notes]


def some(names: Iterable[str], most: int = 6) -> str:
    """The first few names, for a message."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def named_numbers(flag: str, text: str) -> dict[str, float]:
    """An option's value such as `weekday=262,weekend=103`."""
    found: dict[str, float] = {}
    for pair in text.split(","):
        name, _, number = (part.strip() for part in pair.partition("="))
        if not name or name in found or not re.fullmatch(r"\d+\.?\d*|\.\d+", number):
            raise KerbwatchError(f"{flag} takes NAME=NUMBER,… with each name once, not {pair!r}")
        found[name] = float(number)
    return found
