"""Finds what each column of a census holds, by a mapping or by its header."""

import re
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from typing import Literal, get_args

import numpy as np
from msgspec import Struct

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import Table, name_key
from kerbwatch.files.toml_files import read_toml, suggestion
from kerbwatch.studies.columns import first_few
from kerbwatch.studies.inventory.census import IGNORE, TOTAL, ClassNames

_FOLDER = Path(__file__).with_name("mappings")
BUILT_IN_MAPPINGS = ("dft", "webtris", "webtris-report")

Role = Literal[
    "link", "direction", "lane", "length", "speed", "date", "time", "hour", "day", "minutes",
    "class", "count", "latitude", "longitude", "end_latitude", "end_longitude", "geometry",
    "vehicle_length",
]  # fmt: skip

_SYNONYMS = {
    "link": "link_id link_name segment segment_id section count_point_id site site_id site_name "
    "station station_id location road road_name street name id",
    "direction": "direction_of_travel dir richtung",
    "lane": "",
    "vehicle_length": "",
    "length": "link_length road_length segment_length distance km",
    "speed": "mean_speed average_speed avg_speed kmh mph",
    "day": "day_type day_of_week weekday",
    "minutes": "counted_minutes minutes_counted duration_minutes duration_min",
    "counted_seconds": "",
    "class": "vehicle_class vehicle_type category vehicle label",
    "latitude": "lat start_latitude start_lat lat1",
    "longitude": "lon lng long start_longitude start_lon lon1",
    "end_latitude": "end_lat lat2",
    "end_longitude": "end_lon lon2",
    "geometry": "wkt geom",
}
_TIME_HEADER = re.compile(
    r".*(date|datum|timestamp).*|(local|start|end|utc)?(time|hour|zeit)(local|utc|ending|ofday)?"
    r"|year|month|hr|minute|stunde|uhrzeit|start|end|interval|period"
)
_TIME_CELL = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}\b.*|\d{1,2}:\d\d.*")
_TOTAL_HEADER = re.compile(
    r"(?:grand|sub)?total(.*)|all(.*)|(.*)total|sum|summe|gesamt|aadt|aadf|adt|dtv|kfz"
    r"|(?:traffic|vehicles?)?(?:count|volume|flow)|vol|vehicles(?:perhour|perday)?|traffic"
)
_NO_COUNT = re.compile(r"easting|northing|x|y|lanes|width.*|speedlimit.*|coverage.*|fid|objectid")
_TRUCKS = {"rigid_truck", "articulated_truck"}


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
    own = {role: table.given(*names_of(role)) for role in (*mapping.columns, *mapping.units)}
    columns = {
        str(role): header
        for role, header in mapping.columns.items()
        if own[role] is None and (strict or name_key(header) in headers)
    }
    for header in columns.values():
        table.named_by_user(header)  # refuses one that is absent
    # The mapping's unit is that of its own column, not of another that states one.
    units = {
        str(role): unit
        for role, unit in mapping.units.items()
        if (at := own[role]) is None or role not in mapping.columns or not table.stated_unit(at)
    }
    given = table.options
    columns, units = {**given.columns, **columns}, {**units, **given.units}
    return replace(table, options=replace(given, columns=columns, units=units))


@dataclass(frozen=True)
class Columns:
    roles: dict[str, int]
    times: list[int]
    counts: dict[int, str]  # the class of each; empty if each row names its class or is a vehicle
    totals: list[int]

    def of(self, *roles: str) -> list[int]:
        return [self.roles[role] for role in roles if role in self.roles]


def find_columns(table: Table, names: ClassNames, *, others: str, classes_matter: bool) -> Columns:
    """Finds each column's role. Unknown numeric `others` are to `refuse` or to `ignore`."""
    roles = _find_roles(table, names)
    rest = [at for at in range(len(table.headers)) if at not in roles.values()]
    times = [at for at in rest if _holds_times(table, at) and not names.chosen(table.headers[at])]
    times += [roles[role] for role in ("date", "time", "hour") if role in roles]
    counts, totals, unknown = _sort(table, [at for at in rest if at not in times], names, others)
    if "count" in roles:
        counts, totals = {}, [roles["count"]]
    if "class" in roles and not counts:
        roles |= {"count": totals[0]} if totals else {}
        totals = []
    elif totals and not classes_matter and unknown:
        counts = {totals.pop(): "unknown"}
    elif unknown and "count" not in roles and "vehicle_length" not in roles and table.has_header:
        if counts or totals or len(unknown) > 1 or classes_matter:
            raise table.error(names.unknown(table.headers[unknown[0]]), 0, unknown[0])
        counts = {unknown[0]: "unknown"}
    elif totals and not counts:
        counts = {totals.pop(): "unknown"}
        if classes_matter:
            table.note("there are no classes, so every vehicle is `unknown` and counts as a car")
    if counts:
        roles.pop("class", None)
    used = {*roles.values(), *times, *counts, *totals}
    if unused := [repr(header) for at, header in enumerate(table.headers) if at not in used]:
        table.note(f"columns not used: {first_few(unused)}")
    if totals:
        listed = first_few(repr(table.headers[at]) for at in totals)
        table.note(f"totals are not counted beside their parts: {listed}")
    return Columns(roles, times, counts, totals)


def names_of(role: str) -> list[str]:
    return [role, *_SYNONYMS.get(role, "").split()]


def _find_roles(table: Table, names: ClassNames) -> dict[str, int]:
    """The column of each role. One that --column or --class has placed has no other role."""
    every_role = list(dict.fromkeys([*get_args(Role), *_SYNONYMS]))
    known = {name_key(name) for role in every_role for name in names_of(role)}
    for name in table.options.columns:
        if name_key(name) not in known:
            hint = suggestion(name, every_role)
            raise table.error(f"--column {name}: a census has no such column; {hint}")
    roles = {role: at for role in every_role if (at := table.given(*names_of(role))) is not None}
    for role in _SYNONYMS:
        at = table.find(*names_of(role), measured=True, first=True)
        if at is not None and at not in roles.values() and not names.chosen(table.headers[at]):
            roles[role] = at
    return roles


def _holds_times(table: Table, column: int) -> bool:
    header = name_key(re.sub(r"\(.*\)", "", table.headers[column]))
    return bool(_TIME_HEADER.fullmatch(header) or _TIME_CELL.fullmatch(table.rows[0][column]))


def _sort(
    table: Table, columns: list[int], names: ClassNames, others: str
) -> tuple[dict[int, str], list[int], list[int]]:
    """Counts by class, totals, and numeric columns that are neither."""
    counts, totals, unknown, class_totals = {}, [], [], {}
    for at in columns:
        header = table.headers[at]
        name = names.chosen(header) if others == "ignore" else names.find(header, is_header=True)
        total = _TOTAL_HEADER.fullmatch(name_key(re.sub(r"\(.*\)", "", header)))
        if name == TOTAL:
            totals.append(at)
        elif name and name != IGNORE:
            counts[at] = name
        elif name or others == "ignore" or not table.is_numeric(at):
            continue
        elif total and (name := names.find("".join(filter(None, total.groups())), is_header=True)):
            class_totals[at] = name
        elif total:
            totals.append(at)
        elif not _NO_COUNT.fullmatch(name_key(header)):
            unknown.append(at)
    parts = set(counts.values())
    for at, name in class_totals.items():  # `all_trucks` is a class unless its parts are here
        if parts & (_TRUCKS if name in _TRUCKS else {name}):
            totals.insert(0, at)
        else:
            counts[at] = name
    for at in _sums_of_neighbours(table, sorted(counts)):
        if not names.chosen(table.headers[at]):
            totals.insert(0, at)
            del counts[at]
    return counts, totals, unknown


def _sums_of_neighbours(table: Table, columns: list[int]) -> list[int]:
    """Subtotals with a class's name, such as `hgv` beside `rigid` and `artic`."""
    sample = table.select(range(min(len(table), 1000)))
    values = {at: np.nan_to_num(sample.numbers(at)) for at in columns}
    filled = [at for at in columns if values[at].any()]
    sums = []
    for at in filled:
        rest = [values[other] for other in filled if other != at]
        runs = (sum(rest[first : last + 1]) for first, last in combinations(range(len(rest)), 2))
        # A few small numbers can add up by chance.
        large_enough = np.count_nonzero(values[at]) >= 3 and values[at].sum() >= 50
        if large_enough and any(np.array_equal(run, values[at]) for run in runs):
            sums.append(at)
    return sums
