"""Finds a vehicle's speed among the many things that a logger records, and its unit."""

import re
from dataclasses import replace

import numpy as np

from kerbwatch.core.units import convert, parse_unit, symbol
from kerbwatch.files.tables import Table, name_key
from kerbwatch.studies import cells
from kerbwatch.studies.cells import Floats
from kerbwatch.studies.drive.gpx import FASTEST_KMH, unit_shown_by_positions

_SPEED = re.compile(
    r"(?!.*(engine|wind|limit|accura|rpm|trip|max|differ|vertical))"
    r".*(speed|velocity|geschw|kmh|kph|mph|mps).*|v"
)
_AVERAGE = re.compile("average|avg|mean|durchschn")
_SPEED_UNIT = re.compile(r"(kmh|kph|mph|mps)$")


def header_key(header: str) -> str:
    return name_key(re.sub(r"[(\[].*", "", header)) or name_key(header)


def only_speed_rows(table: Table) -> Table:
    """Some OBD apps write a row for each reading, with its name under `PID`."""
    pid, value = table.find("pid"), table.find("value")
    if pid is None or value is None:
        return table
    names = table.text(pid)
    offered = list(dict.fromkeys(names))
    speeds = offered if len(offered) == 1 else _speeds_first(offered)
    if not speeds:
        raise table.error(f"no speed among {cells.some(offered, 20)}; give --where PID=NAME")
    table.note(f"speeds come from the rows of {speeds[0]!r} (--where PID=NAME)")
    table = table.select([row for row, name in enumerate(names) if name == speeds[0]])
    units = table.find("units", "unit")
    unit = "" if units is None else table.rows[0][units]
    if unit and parse_unit(unit) is None and "speed" not in table.options.units:
        raise table.error(f"{unit!r} is not a unit of speed; give --unit speed=UNIT", 0, units)
    headers = list(table.headers)
    headers[value] = f"speed ({unit})" if unit else "speed"
    return replace(table, headers=headers)


def _speeds_first(names: list[str]) -> list[str]:
    """Those that name a speed: the vehicle's own, then a receiver's, then averages."""
    speeds = [name for name in names if _SPEED.fullmatch(header_key(name))]
    return sorted(speeds, key=lambda n: (bool(_AVERAGE.search(n.lower())), "gps" in n.lower()))


def find_speed_column(table: Table) -> int | None:
    named = cells.find_measure(table, "speed", "vehicle_speed")
    if named is not None and ("speed" in table.options.columns or table.is_numeric(named)):
        return named
    if not table.has_header and len(table.headers) <= 2:
        table.note("the last column is taken as the speed (--column speed=N)")
        return len(table.headers) - 1
    found = [table.headers.index(header) for header in _speeds_first(list(table.headers))]
    # A logger that had no link to the vehicle leaves that column empty.
    filled = [at for at in found if not all(map(table.is_missing, table.text(at)))]
    if filled and len(found) > 1:
        table.note(f"speeds come from {table.headers[filled[0]]!r} (--column speed=HEADER)")
    return next(iter(filled), None)


def read_speeds_kmh(table: Table, column: int, seconds: Floats, place: list[int]) -> Floats:
    """`place` holds the columns of longitude and latitude, which can show an unstated unit."""
    unit = None
    if not cells.stated_unit(table, column, "speed"):
        if suffix := _SPEED_UNIT.search(name_key(table.headers[column])):
            unit = suffix[0]
        elif place and all(map(table.is_numeric, place)):
            positions = np.column_stack([table.numbers(at) for at in place])
            if unit := unit_shown_by_positions(seconds, positions, table.numbers(column)):
                table.note(f"the positions show speeds to be in {symbol(unit)} (--unit speed=UNIT)")
    scale = convert(1.0, unit, "kmh") if unit else cells.unit_scale(table, column, "speed", "km/h")
    return cells.amounts(table, column, required=False, most=FASTEST_KMH / scale) * scale
