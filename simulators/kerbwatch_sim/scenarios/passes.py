"""Turns a table with a row for each vehicle into frames for the counter."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from kerbwatch.core.averaging import DAY_S
from kerbwatch.core.units import symbol
from kerbwatch.core.vehicles import Label, vehicle_class_for
from kerbwatch.files.tables import Table, Times, name_key
from kerbwatch_sim.world import Frame, Pass, World

_MAX_SPEED_KMH = 400
_MAX_LENGTH_M = 100
_MAX_PASSES_A_MINUTE = 600
_MAX_EMPTY_S = DAY_S
_DIRECTION_WORDS = (
    "0 n north northbound nb e east eastbound eb in inbound towards toward approaching arriving "
    "incoming forward up a ankommend",
    "1 s south southbound sb w west westbound wb out outbound away receding departing outgoing "
    "reverse backward down b abfahrend",
)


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
# In a census this is a class of its own, with no exhaust.
_OTHER_WORDS = {"trolleybus": "bus", "trolleybuses": "bus"}
_RIGID_LENGTH_M = 10.0


def passes_world(station: str, table: Table, times: Times) -> World:
    """The world of a table of vehicles. Assumptions go to the table's notes."""
    roles = named_columns(table)
    if not table.has_header:
        roles = _guess_columns(table, times.columns, roles)
    used = {*roles.values(), *times.columns}
    if unused := [header for at, header in enumerate(table.headers) if at not in used]:
        table.note(f"not used: {', '.join(map(repr, unused))} (--column)")

    speeds = _measure(table, roles, "speed", "kmh", _MAX_SPEED_KMH)
    lengths = _measure(table, roles, "length", "m", _MAX_LENGTH_M)
    directions = _directions(table, roles)
    kinds = _kinds(table, roles.get("label"))
    minutes: dict[int, list[Pass]] = {}
    for row in np.argsort(times.start, kind="stable").tolist():
        minute, offset_s = divmod(float(times.start[row]), 60)
        label, usual_length_m = kinds[row]
        if usual_length_m and not lengths[row]:
            table.note("vans and named kinds of lorry that have no length are given a typical one")
        vehicle = Pass(
            offset_s, directions[row], label, speeds[row], lengths[row] or usual_length_m
        )
        passes = minutes.setdefault(int(minute) * 60, [])
        passes.append(vehicle)
        if len(passes) > _MAX_PASSES_A_MINUTE:
            cause = f"over {_MAX_PASSES_A_MINUTE} vehicles in one minute; each needs its own time"
            raise table.error(cause, row)
    return World(station, _frames(table, minutes), channels=(), instrument_readings=True)


def _frames(table: Table, minutes: dict[int, list[Pass]]) -> list[Frame]:
    frames: list[Frame] = []
    for start, passes in minutes.items():
        empty = range(frames[-1].start + 60 if frames else start, start, 60)
        if 60 * len(empty) < _MAX_EMPTY_S:
            frames.extend(Frame(minute, 60, {}, ()) for minute in empty)
        else:
            table.note("a day or more with no vehicle is taken as a gap, not as an empty road")
        frames.append(Frame(start, 60, {}, tuple(passes)))
    return frames


def _measure(
    table: Table, roles: dict[str, int], role: str, unit: str, highest: float
) -> Sequence[float | None]:
    """Speeds or lengths in `unit`. Counters write 0 where they could not measure."""
    if role not in roles:
        return [None] * len(table)
    column, names = roles[role], _names_of(role)
    values = table.in_unit(table.measurements(column), column, unit, *names)
    stated = table.stated_unit(column, *names, like=unit)
    if stated and stated != unit:
        table.note(f"{role} is converted from {symbol(stated)}")
    values = np.abs(values) if role == "speed" else values  # a radar's sign is the direction
    measured = values[values > 0]
    if role == "length" and not stated and len(measured) and np.median(measured) > 12:
        raise table.error("these are too long to be metres; give --unit length=cm, dm or ft")
    if len(impossible := np.flatnonzero((values < 0) | (values > highest))):
        row = int(impossible[0])
        cell = table.rows[row][column]
        raise table.error(
            f"{role} {cell} is outside 0 to {highest} {symbol(unit)}; if it means no value, "
            f"give --missing {cell}",
            row,
            column,
        )
    if np.any(values == 0):
        table.note(f"a {role} of 0 means not measured")
    return [None if math.isnan(v) or not v else round(v, 3) for v in values.tolist()]


def _directions(table: Table, roles: dict[str, int]) -> list[int]:
    if "direction" not in roles:
        if "speed" in roles and (away := table.measurements(roles["speed"]) < 0).any():
            table.note("a negative speed means direction 1")
            return [int(negative) for negative in away]
        table.note("there are no directions, so every vehicle has direction 0 (--column)")
        return [0] * len(table)

    column = roles["direction"]
    cells = [name_key(cell) or cell for cell in table.text(column)]
    if table.is_numeric(column):
        cells = ["" if math.isnan(number) else f"{number:g}" for number in table.numbers(column)]
    if "" in cells:
        table.note(f"{cells.count('')} vehicles have no direction, and are given direction 0")
    names = [name for name, _ in Counter(cells).most_common() if name]
    if len(names) > 2:
        raise table.error(
            f"a road has two directions, but {names[2]!r} is a third after {names[0]!r} and "
            f"{names[1]!r}; choose rows with --where",
            cells.index(names[2]),
            column,
        )
    known = {
        name: direction
        for name in names
        for direction, words in enumerate(_DIRECTION_WORDS)
        if name in words.split()
    }
    if len(set(known.values())) != len(names):
        known = {name: direction for direction, name in enumerate(sorted(names))}
    if any(name != str(direction) for name, direction in known.items()):
        table.note(", ".join(f"{name!r} is direction {known[name]}" for name in sorted(known)))
    return [known.get(cell, 0) for cell in cells]


def _kinds(table: Table, column: int | None) -> list[tuple[Label, float | None]]:
    unknown: tuple[Label, None] = ("unknown", None)
    if column is None:
        table.note("there are no labels, so the edge sorts vehicles by length alone")
        return [unknown] * len(table)
    cells = table.text(column)
    kinds = {cell: _vehicle_kind(cell) for cell in dict.fromkeys(cells)}
    if strange := [cell for cell in kinds if not kinds[cell] and not table.is_missing(cell)]:
        more = " and more" if len(strange) > 10 else ""
        table.note(
            f"these labels are replayed as unknown: {', '.join(map(repr, strange[:10]))}{more}"
        )
    return [kinds[cell] or unknown for cell in cells]


def _names_of(role: str) -> list[str]:
    return [prefix + name for name in _HEADERS[role].split() for prefix in ("", "vehicle", "veh")]


def named_columns(table: Table) -> dict[str, int]:
    """The column for each role that --column or a header names."""
    roles = {}
    for role in _HEADERS:
        names = _names_of(role)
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
            if not (np.all(values == 1) or (values[0] <= 1 and _is_row_number(table, column))):
                return header
    return None


def _guess_columns(table: Table, taken: Iterable[int], roles: dict[str, int]) -> dict[str, int]:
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
        if any(map(_vehicle_kind, cells)):
            return "label"
        return "direction" if len(cells) == 2 else None
    values = np.abs(table.numbers(column))
    if _is_row_number(table, column) or not np.nanmax(values, initial=0):
        return None
    typical = np.nanmedian(values)
    return "length" if typical < 10 else "speed" if typical <= 160 else None


def _is_row_number(table: Table, column: int) -> bool:
    return len(table) > 2 and bool(np.all(np.diff(table.numbers(column)) == 1))


def _vehicle_kind(word: str) -> tuple[Label, float | None] | None:
    """The label and any length that a word implies, or None for an unknown word.

    A counter has no label for vans or articulated lorries: the edge tells them by length.
    So those words bring a length, for rows that have none.
    """
    key = name_key(word)
    if found := vehicle_class_for(_OTHER_WORDS.get(key, key)):
        return found.counter_label, _RIGID_LENGTH_M if "rigid" in key else found.typical_length_m
    return None
