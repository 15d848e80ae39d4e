"""Turns a table with a row for each vehicle into frames for the counter."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from kerbwatch.core.units import symbol
from kerbwatch.core.vehicles import Label
from kerbwatch.files.tables import Table, Times, name_key
from kerbwatch_sim.scenarios.pass_columns import guess_columns, named_columns, names_of
from kerbwatch_sim.scenarios.vehicle_words import vehicle_kind
from kerbwatch_sim.world import Frame, Pass, World

_MAX_SPEED_KMH = 400
_MAX_LENGTH_M = 100
_MAX_PASSES_A_MINUTE = 600
_LONGEST_EMPTY_S = 86_400
_DIRECTION_WORDS = (
    "0 n north northbound nb e east eastbound eb in inbound towards toward approaching arriving "
    "incoming forward up a ankommend",
    "1 s south southbound sb w west westbound wb out outbound away receding departing outgoing "
    "reverse backward down b abfahrend",
)


def passes_world(station: str, table: Table, times: Times) -> World:
    """Assumptions go to the table's notes."""
    roles = named_columns(table)
    if not table.has_header:
        roles = guess_columns(table, times.columns, roles)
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
        if 60 * len(empty) < _LONGEST_EMPTY_S:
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
    column, names = roles[role], names_of(role)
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
    kinds = {cell: vehicle_kind(cell) for cell in dict.fromkeys(cells)}
    if strange := [cell for cell in kinds if not kinds[cell] and not table.is_missing(cell)]:
        more = " and more" if len(strange) > 10 else ""
        table.note(
            f"these labels are replayed as unknown: {', '.join(map(repr, strange[:10]))}{more}"
        )
    return [kinds[cell] or unknown for cell in cells]
