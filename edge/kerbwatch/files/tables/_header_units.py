"""Moves units into the headers, from a row of their own or from behind every number."""

import re

from kerbwatch.core.units import parse_unit
from kerbwatch.files.tables._cells import Row, is_missing, is_number, is_value, quoted
from kerbwatch.files.tables.quantities import recognise, split_unit

_OTHER_UNIT = re.compile(r"[(\[].*[)\]]|\w{1,3}(/\w{1,3})+|units?|ts|rn|avg|smp|tot", re.IGNORECASE)
_NUMBER_AND_UNIT = re.compile(r"([-+−]?[\d.,]+) ?([^\d\s.,].*)")


def is_unit_row(row: Row) -> bool:
    cells = [cell for cell in row.cells if not is_missing(cell)]
    units = sum(bool(parse_unit(cell) or _OTHER_UNIT.fullmatch(cell)) for cell in cells)
    return units > 0 and 3 * units >= len(cells) and not any(map(is_value, cells))


def with_units(headers: list[str], row: Row) -> list[str]:
    units = row.cells + [""] * len(headers)
    return [_with_unit(header, unit) for header, unit in zip(headers, units, strict=False)]


def _with_unit(header: str, unit: str) -> str:
    unit = unit[1:-1] if re.fullmatch(r"[(\[].*[)\]]", unit) else unit
    stated = split_unit(header)[1]
    if not header or is_missing(unit) or (stated and stated == parse_unit(unit)):
        return header
    return f"{header} ({unit})"


def lift_units(headers: list[str], body: list[Row], notes: list[str]) -> list[str]:
    """Where a whole column reads like `4.2 m`, leave the numbers in `body`'s cells."""
    headers = list(headers)
    for column, header in enumerate(headers):
        unit = _shared_unit(body, column)
        # 45% may stand for 45 or for 0.45, unless the header names a known quantity.
        if unit and (unit != "%" or recognise(header)):
            notes.append(f"the cells of {quoted(header)} carry their unit, {unit}")
            headers[column] = _with_unit(header, unit)
            for row in body:
                row.cells[column] = row.cells[column].removesuffix(unit).strip()
    return headers


def _shared_unit(body: list[Row], column: int) -> str | None:
    unit = None
    for row in body:
        if not is_missing(cell := row.cells[column]):
            match = _NUMBER_AND_UNIT.fullmatch(cell)
            if not match or not is_number(match[1]) or unit not in (None, match[2]):
                return None
            unit = match[2]
    # A lone capital is more often part of a name, such as link 12C.
    return unit if unit and parse_unit(unit) and not re.fullmatch("[CFKMcfk]", unit) else None
