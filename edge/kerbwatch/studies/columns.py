"""Columns of a user's table as the studies need them: in range, in known units and words."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.units import parse_unit
from kerbwatch.files.tables import Table, Times, name_key
from kerbwatch.files.toml_files import suggestion

# Other words for the pollutants and fuels of a factor set.
POLLUTANT_WORDS = {"hc": "voc", "thc": "voc", "pm": "pm10", "sox": "so2"}
FUEL_WORDS = {"gasoline": "petrol", "benzine": "petrol", "gas_oil": "diesel", "autogas": "lpg"}
_TOTAL = re.compile(r"(grand|sub)?totals?|sum|summe|gesamt|all|allvehicles|allday")
_MAX_AMOUNT = 1e18
# A code such as -999 is a real value of these.
_UNCODED = ("obukhov", "x", "y", "height", "heating")


def is_total(cell: str) -> bool:
    return _TOTAL.fullmatch(name_key(cell)) is not None


def without_total_rows(table: Table, columns: Iterable[int | None]) -> Table:
    named = [at for at in columns if at is not None]
    totals = {n for n, row in enumerate(table.rows) if any(is_total(row[at]) for at in named)}
    if not totals or len(totals) == len(table):
        return table
    table.note(f"left out {len(totals)} rows of totals, from line {table.lines[min(totals)]}")
    return table.select([n for n in range(len(table)) if n not in totals])


def amounts(
    table: Table, column: int, *, required: bool = True, maximum: float = _MAX_AMOUNT
) -> Floats:
    values = table.numbers(column, required=required)
    for row in np.flatnonzero((values < 0) | (values > maximum))[:1]:
        cause = "is negative" if values[row] < 0 else f"is more than {maximum:g}"
        raise table.error(f"{values[row]:g} {cause}", int(row), column)
    return values


def amounts_in(
    table: Table,
    column: int,
    unit: str,
    *names: str,
    required: bool = True,
    maximum: float = _MAX_AMOUNT,
) -> Floats:
    """`amounts` converted to `unit`, which is also that of `maximum`."""
    scale = table.in_unit(1.0, column, unit, *names)
    return amounts(table, column, required=required, maximum=maximum / scale) * scale


def optional_amounts(
    table: Table,
    names: Sequence[str],
    default: float = np.nan,
    maximum: float = _MAX_AMOUNT,
    unit: str | None = None,
) -> Floats:
    """An optional column's amounts. `default` fills an absent column and empty cells."""
    column = table.find(*names, measured=unit is not None)
    if column is None:
        return np.full(len(table), default)
    if unit is None:
        values = amounts(table, column, required=False, maximum=maximum)
    else:
        values = amounts_in(table, column, unit, *names, required=False, maximum=maximum)
    return np.where(np.isnan(values), default, values)


def find_quantity(table: Table, name: str, unit: str | None, *synonyms: str) -> Floats | None:
    """A quantity's readings in `unit`, if it has one, or None if no column holds it."""
    column = table.find(name, *synonyms, catalogue=True)
    if column is None:
        return None
    values = table.numbers(column) if name in _UNCODED else table.measurements(column)
    return values if unit is None else table.in_unit(values, column, unit, name, *synonyms)


def shown_unit(table: Table, column: int, name: str) -> str | None:
    """The unit of a column that is not converted, so that an unknown one does no harm."""
    stated = table.stated_unit(column, name)
    if stated and parse_unit(stated) is None:
        table.note(f"--unit has no effect on {name}: {stated!r} is not a known unit")
    return parse_unit(stated or "")


def refuse_repeated_times(table: Table, times: Times, remedy: str) -> None:
    _, firsts = np.unique(times.start, return_index=True)
    if len(firsts) < len(table):
        repeat = min(set(range(len(table))) - set(firsts.tolist()))
        raise table.error(f"this time is there twice; {remedy}", repeat)


def known_words(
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


def first_few(names: Iterable[str], maximum: int = 6) -> str:
    """The first few names, for a message."""
    names = list(names)
    more = f" and {len(names) - maximum:,} more" if len(names) > maximum else ""
    return ", ".join(names[:maximum]) + more
