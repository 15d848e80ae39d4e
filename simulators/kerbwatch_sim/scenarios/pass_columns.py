"""Works out which columns of a table of vehicles hold speed, length, direction and label."""

import re
from collections.abc import Iterable

import numpy as np

from kerbwatch.files.tables import Table
from kerbwatch_sim.scenarios.vehicle_words import vehicle_kind

_HEADERS = {
    "speed": "speed v velocity spd kmh kph mph geschwindigkeit vitesse velocidad snelheid",
    "length": "length len l länge laenge longueur longitud lengte",
    "direction": "direction dir heading directionoftravel richtung fahrtrichtung sens sentido",
    "label": "label class type category classification vehicle kind klasse fahrzeug fahrzeugart",
}
_COUNT_HEADER = re.compile(
    r"(?<![a-z])(counts?(?![ _]?(point|site|id|date))"
    r"|flow|total|volume|vehicles|cars|trucks|buses|aadt|anzahl)(?![a-z])",
    re.I,
)


def names_of(role: str) -> list[str]:
    return [prefix + name for name in _HEADERS[role].split() for prefix in ("", "vehicle", "veh")]


def named_columns(table: Table) -> dict[str, int]:
    """The column for each role that --column or a header names."""
    roles = {}
    for role in _HEADERS:
        names = names_of(role)
        if role == "label" and table.given(*names) is None:
            # Words come before codes, and `vehicle` may just number the rows.
            found = {name: table.find(name, measured=True, first=True) for name in names}
            wordy = [name for name, at in found.items() if not (at is None or table.is_numeric(at))]
            names = wordy + [name for name in names if name != "vehicle"]
        if (column := table.find(*names, measured=True, first=True)) is not None:
            roles[role] = column
    return roles


def count_header(table: Table) -> str | None:
    """A header that shows the rows to be counts, not single vehicles."""
    for column, header in enumerate(table.headers):
        if _COUNT_HEADER.search(header) and table.is_numeric(column):
            values = table.numbers(column)
            if not (np.all(values == 1) or (values[0] <= 1 and _numbers_the_rows(table, column))):
                return header
    return None


def guess_columns(table: Table, taken: Iterable[int], roles: dict[str, int]) -> dict[str, int]:
    """Complete `roles` from the values, for a table with no header."""
    roles = dict(roles)
    used = {*taken, *roles.values()}
    candidates: dict[str, list[int]] = {}
    for column in range(len(table.headers)):
        if column not in used and (role := _likely_role(table, column)) and role not in roles:
            candidates.setdefault(role, []).append(column)
    for role, columns in candidates.items():
        varied = [column for column in columns if len(set(table.text(column))) > 1] or columns
        if len(varied) > 1:
            numbers = " or ".join(str(column + 1) for column in varied)
            raise table.error(
                f"there is no header, and {role} could be column {numbers}; "
                f"choose as in --column {role}={varied[0] + 1}"
            )
        roles[role] = varied[0]
    if candidates:
        found = ", ".join(f"{role} is column {roles[role] + 1}" for role in candidates)
        table.note(f"judging by the values, {found} (--column)")
    return roles


def _likely_role(table: Table, column: int) -> str | None:
    cells = {cell for cell in table.text(column) if not table.is_missing(cell)}
    if not cells:
        return None
    if cells <= {"0", "1"} or cells <= {"1", "2"}:
        return "direction"
    if not table.is_numeric(column):
        if any(map(vehicle_kind, cells)):
            return "label"
        return "direction" if len(cells) == 2 else None
    values = np.abs(table.numbers(column))
    if _numbers_the_rows(table, column) or not np.nanmax(values, initial=0):
        return None
    typical = np.nanmedian(values)
    return "length" if typical < 10 else "speed" if typical <= 160 else None


def _numbers_the_rows(table: Table, column: int) -> bool:
    return len(table) > 2 and bool(np.all(np.diff(table.numbers(column)) == 1))
