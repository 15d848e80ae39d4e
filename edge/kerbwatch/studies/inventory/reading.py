"""Reads a census file: its links, times and counts, or a log with a row for each vehicle."""

import math
import re
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.averaging import DAY_S, HOUR_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import DAY_NAMES
from kerbwatch.core.vehicles import ClassLengths
from kerbwatch.files.tables import Table, TableOptions, name_key, read_times
from kerbwatch.models.traffic.classify import classify_vehicle
from kerbwatch.studies.columns import amounts, amounts_in, first_few, is_total, notes_of
from kerbwatch.studies.geography import Position, distance_km
from kerbwatch.studies.inventory.blocks import Block, Distinct, Source
from kerbwatch.studies.inventory.census import (
    IGNORE,
    MAX_SPEED_KMH,
    TOTAL,
    Census,
    ClassNames,
    Link,
    Slot,
    census_of_sums,
)
from kerbwatch.studies.inventory.columns import (
    BUILT_IN_MAPPINGS,
    Columns,
    choose_mapping,
    find_columns,
    mapped,
    names_of,
)
from kerbwatch.studies.results import or_none

_MAX_VEHICLES = 1e7  # in one row; counts are held exactly up to here

_NAME_ROLES = ("link", "direction", "lane")
_PLACE_ROLES = ("length", "longitude", "latitude", "end_longitude", "end_latitude", "geometry")
_MAX_KM_WITHOUT_UNIT = 100
_WKT = re.compile(r"(?:POINT|(?:MULTI)?LINESTRING) ?Z? ?\(+([-+\d.eE, ]+)\)+", re.IGNORECASE)

_TIME_ROLES = ("day", "minutes", "counted_seconds")
_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}|\d{8}|[a-z]{3,9}\.? \d{1,2},? \d{4}", re.I)
_ANY_DAY = date(2001, 1, 1)

_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_MIN_DAYS_BETWEEN_SURVEYS = 180

_STEP_S = 900  # every time zone's offset is a multiple of this


@dataclass(frozen=True)
class ReadingOptions:
    table: TableOptions
    mapping: str | None = None
    classes: Mapping[str, str] = field(default_factory=dict)
    minutes: float | None = None
    categories: Iterable[str] = ()  # the factor set's own
    classes_matter: bool = True


class _Rows(NamedTuple):
    lines: NDArray[np.int32]
    link: NDArray[np.int32]
    slot: NDArray[np.int32]
    label: NDArray[np.int32]
    counts: NDArray[np.float32]
    speeds_kmh: NDArray[np.float32]

    def select(self, kept: NDArray[np.bool_]) -> "_Rows":
        return self if kept.all() else _Rows(*(column[kept] for column in self))  # type: ignore[arg-type]


def read_census(source: Source, options: ReadingOptions) -> Census:
    mapping = choose_mapping(source.table, options.mapping)
    table = mapped(source.table, mapping, strict=options.mapping not in (None, *BUILT_IN_MAPPINGS))
    names = ClassNames(options.categories, {**mapping.classes, **options.classes})
    columns = find_columns(
        table, names, others=mapping.other_columns, classes_matter=options.classes_matter
    )
    if not columns.counts and "count" not in columns.roles:
        return _count_vehicles(replace(source.whole(), options=table.options), columns, names)
    _note_classes(table, {table.headers[at]: name for at, name in columns.counts.items()}, names)

    places = Distinct(columns.of(*_NAME_ROLES, *_PLACE_ROLES))
    times = Distinct(columns.times + columns.of(*_TIME_ROLES))
    labels = Distinct(columns.of("class"))
    rows = _read_rows(source, table, columns, (places, times, labels))
    lenient = mapping.repeated_times == "average"
    links, link_of_code = _read_links(places.table(table), columns, lenient)
    rows = rows._replace(link=link_of_code[rows.link])
    moments = times.table(table)
    only_of_totals = np.bincount(rows.slot, rows.link >= 0, len(moments)) == 0
    slots = read_slots(moments, columns, options.minutes, set(np.flatnonzero(only_of_totals)))

    classes = list(dict.fromkeys(columns.counts.values()))
    wanted = (rows.link >= 0) & np.array([slot is not None for slot in slots])[rows.slot]
    if "class" in columns.roles:
        named = _label_classes(labels.table(table), columns.roles["class"], names, options)
        classes = [name for name in dict.fromkeys(named) if name not in (TOTAL, IGNORE)]
        class_of_label = np.array([classes.index(n) if n in classes else -1 for n in named])
        wanted &= class_of_label[rows.label] >= 0
    rows = _leave_out(table, rows, ~wanted, "are totals or ignored")
    seen = np.array([bool(slot and slot.seconds) for slot in slots])[rows.slot]
    if "class" not in columns.roles:
        seen &= ~np.isnan(rows.counts).all(axis=1)
    rows = _leave_out(table, rows, ~seen, "have no counts, which is not read as an empty road")
    if not len(rows.lines):
        raise table.error("no row has a count")
    if lenient and not any(slot and slot.day for slot in slots):
        outdated = _of_earlier_years(moments, links, rows.link, rows.slot)
        rows = _leave_out(table, rows, outdated, "give way to a later year (--where year=YEAR)")
        used_links, link_of_row = _renumber(rows.link, len(links))
        links, rows = [links[at] for at in used_links], rows._replace(link=link_of_row)

    used, slot_of_row = _renumber(rows.slot, len(slots))
    kept = [slot for at in used if (slot := slots[at])]
    census = Census(links, kept, classes, rows.link, slot_of_row, rows.counts, rows.speeds_kmh, [])
    _check_repeats(table, census, rows.lines, rows.label, lenient)
    if "class" in columns.roles:
        census = _gather_classes(census, rows.label, class_of_label)
    census = _without_renamed_directions(table, census)
    return replace(census, notes=notes_of(table))


def _renumber(codes: NDArray[np.int32], size: int) -> tuple[list[int], NDArray[np.int32]]:
    used = np.bincount(codes, minlength=size) > 0
    return np.flatnonzero(used).tolist(), (np.cumsum(used, dtype=np.int32) - 1)[codes]


def _read_rows(source: Source, table: Table, columns: Columns, keys: Iterable[Distinct]) -> _Rows:
    groups: dict[str, list[int]] = {}
    for at, name in columns.counts.items():
        groups.setdefault(name, []).append(at)
    counted = list(groups.values()) or [columns.of("count")]
    speed = columns.roles.get("speed")
    to_kmh = 1.0 if speed is None else table.in_unit(1.0, speed, "kmh", *names_of("speed"))
    numeric = {*(at for group in counted for at in group), *columns.of("speed"), *columns.totals}
    parts: list[list[Any]] = [[] for _ in _Rows._fields]
    in_totals = in_parts = 0.0
    for block in source.blocks(numeric):
        counts = np.column_stack(
            [
                sum(checked_numbers(table, block, at, _MAX_VEHICLES) for at in group)
                for group in counted
            ]
        )
        speeds = np.full(len(counts), np.nan)
        if speed is not None:
            speeds = checked_numbers(table, block, speed, MAX_SPEED_KMH / to_kmh) * to_kmh
        if columns.totals:
            total = block.numbers(columns.totals[-1])
            in_totals += float(np.nansum(total))
            in_parts += float(np.nansum(counts[~np.isnan(total)]))
        codes = (distinct.codes(block) for distinct in keys)
        numbers = (counts.astype(np.float32), speeds.astype(np.float32)[:, None])
        lines = np.asarray(block.lines, np.int32)
        for part, array in zip(parts, (lines, *codes, *numbers), strict=True):
            part.append(array)
    if in_totals > 1.02 * in_parts:
        header, share = table.headers[columns.totals[-1]], 1 - in_parts / in_totals
        table.note(f"{share * 100:.0f} % of {header!r} is in no class, and is not counted")
    return _Rows(*(np.concatenate(parts.pop(0)) for _ in _Rows._fields))


def checked_numbers(table: Table, block: Block, column: int, maximum: float) -> Floats:
    values = block.numbers(column)
    for row in np.flatnonzero((values < 0) | (values > maximum))[:1]:
        cause = "is negative" if values[row] < 0 else f"is more than {maximum:,.0f}"
        raise KerbwatchError(
            f"{table.path}, line {block.lines[row]}, column {table.headers[column]!r}: "
            f"{values[row]:g} {cause}; if it means no value, give --missing {values[row]:g}"
        )
    return values


def _label_classes(
    labels: Table, column: int, names: ClassNames, options: ReadingOptions
) -> list[str]:
    found = []
    for row, label in enumerate(labels.text(column)):
        name = names.find(label) or (TOTAL if is_total(label) else None)
        if name is None and options.classes_matter:
            raise labels.error(names.unknown(label), row, column)
        found.append(name or "unknown")
    _note_classes(labels, dict(zip(labels.text(column), found, strict=True)), names)
    return found


def _note_classes(table: Table, classes: Mapping[str, str], names: ClassNames) -> None:
    guessed = [
        f"{word!r} as {name}"
        for word, name in classes.items()
        if not names.chosen(word) and name_key(word) != name_key(name)
    ]
    if guessed:
        table.note(f"counted {', '.join(guessed)} (--class)")


def _leave_out(table: Table, rows: _Rows, unwanted: NDArray[np.bool_], why: str) -> _Rows:
    if unwanted.any():
        table.note(f"{unwanted.sum():,} rows, from line {rows.lines[unwanted][0]}, {why}")
    return rows.select(~unwanted)


def _read_links(
    table: Table, columns: Columns, lenient: bool
) -> tuple[list[Link], NDArray[np.int32]]:
    """The links, and the link of each row: −1 for a row of totals."""
    roles = columns.roles
    cells = [
        table.text(roles[role]) if role in roles else [""] * len(table) for role in _NAME_ROLES
    ]
    names = list(zip(*cells, strict=True))
    # A lone `all` or `total` is no total of anything here.
    varied = [len(set(column)) > 1 for column in cells]
    lengths, paths = _lengths_km(table, roles), _paths(table, roles)
    links: dict[tuple[str, ...], Link] = {}
    for row, (name, length_km, path) in enumerate(zip(names, lengths, paths, strict=True)):
        if any(several and is_total(part) for part, several in zip(name, varied, strict=True)):
            continue
        site, direction, lane = name
        if not site and "link" in roles and varied[0]:
            raise table.error("the link has no name", row, roles["link"])
        if length_km is None and len(path) > 1:
            length_km = sum(distance_km(*ends) for ends in pairwise(path))
            table.note("lengths that are not given come from the coordinates")
        place = f"{table.path}, line {table.lines[row]}"
        link = Link(site or table.path.stem, direction, lane, length_km, path, place)
        known = links.setdefault(name, link)
        if None not in (known.length_km, length_km) and known.length_km != length_km:
            if not lenient:
                cause = f"link {known.name} is {known.length_km:g} km long in an earlier row"
                raise table.error(cause, row, roles.get("length"))
            table.note("where a link's length varies between rows, the first is used")
        length_km = length_km if known.length_km is None else known.length_km
        links[name] = known._replace(length_km=length_km, path=known.path or path)
    numbers = {name: number for number, name in enumerate(links)}
    return list(links.values()), np.array([numbers.get(name, -1) for name in names], np.int32)


def _lengths_km(table: Table, roles: dict[str, int]) -> list[float | None]:
    if "length" not in roles:
        return [None] * len(table)
    column = roles["length"]
    lengths = amounts_in(table, column, "km", *names_of("length"), required=False)
    if table.stated_unit(column, *names_of("length"), like="km") is None:
        for row in np.flatnonzero(lengths > _MAX_KM_WITHOUT_UNIT)[:1]:
            cause = f"is {lengths[row]:g} in metres? Give --unit length=m or --unit length=km"
            raise table.error(cause, int(row), column)
    return or_none(lengths)


def _paths(table: Table, roles: dict[str, int]) -> list[tuple[Position, ...]]:
    paths: list[tuple[Position, ...]] = [()] * len(table)
    for pair in (("longitude", "latitude"), ("end_longitude", "end_latitude")):
        if set(pair) <= roles.keys():
            points = zip(*(table.numbers(roles[role]).tolist() for role in pair), strict=True)
            paths = [
                path if math.isnan(lon + lat) else (*path, (lon, lat))
                for path, (lon, lat) in zip(paths, points, strict=True)
            ]
    if "geometry" in roles:
        paths = [_wkt(table, row, roles["geometry"]) or paths[row] for row in range(len(table))]
    for row, path in enumerate(paths):
        if any(abs(lon) > 180 or abs(lat) > 90 for lon, lat in path):
            raise table.error("coordinates must be longitude and latitude in degrees", row)
    return paths


def _wkt(table: Table, row: int, column: int) -> tuple[Position, ...]:
    cell = table.rows[row][column]
    if table.is_missing(cell):
        return ()
    match = _WKT.fullmatch(cell)
    try:
        points = [point.split() for point in (match[1] if match else "").split(",")]
        return tuple((float(lon), float(lat)) for lon, lat, *_ in points)
    except ValueError:
        raise table.error("expected a POINT or one LINESTRING in WKT", row, column) from None


def read_slots(
    table: Table, columns: Columns, minutes: float | None, unwanted: Container[int] = ()
) -> list[Slot | None]:
    """A slot for each row, or None for a row of totals or one that is `unwanted`."""
    time_columns = columns.times + columns.of("day")
    totals = [any(is_total(row[at]) for at in time_columns) for row in table.rows]
    kept = [row for row, total in enumerate(totals) if not total or all(totals)]
    kept = [row for row in kept if row not in unwanted] or kept
    slots = dict(zip(kept, _slots(table.select(kept), columns, minutes), strict=True))
    return [slots.get(row) for row in range(len(table))]


def _slots(table: Table, columns: Columns, minutes: float | None) -> list[Slot]:
    roles = columns.roles
    labels = table.text(roles["day"]) if "day" in roles else [""] * len(table)
    days: list[date | None] = [None] * len(table)
    starts: Floats | None
    if _is_dated(table, columns):
        times = read_times(table)
        moments = [datetime.fromtimestamp(start, times.zone) for start in times.start]
        days = [moment.date() for moment in moments]
        starts = np.array([m.hour * HOUR_S + m.minute * 60 + m.second for m in moments], float)
        step_s = times.step_s
        if (step_s or DAY_S) >= DAY_S and not starts.any():
            starts = None
    else:
        starts, step_s = _clock_times(table, columns)
        if starts is not None and starts.max() >= DAY_S:
            table.note("hours count through a week, from Monday at midnight")
            labels, starts = [DAY_NAMES[int(s // DAY_S)] for s in starts], starts % DAY_S
    seconds = _counted_seconds(table, roles, minutes, DAY_S if starts is None else step_s)
    if starts is None and (seconds != DAY_S).any():
        row = int(np.argmax(seconds != DAY_S))
        raise table.error("a count of part of a day needs an hour or time column", row)
    if starts is not None and (step_s or np.inf) > HOUR_S and (seconds == step_s).all():
        table.note(f"each count is taken to last {seconds[0] / 60:g} minutes (--minutes)")
    return [
        Slot(
            days[row],
            labels[row],
            None if starts is None else float(starts[row]),
            float(seconds[row]),
            f"{table.path}, line {table.lines[row]}",
        )
        for row in range(len(table))
    ]


def _is_dated(table: Table, columns: Columns) -> bool:
    time_columns = columns.times + columns.of("day")
    keys = {name_key(table.headers[at]) for at in time_columns}
    return (
        any(_DATE.search(row[at]) for at in time_columns for row in table.rows[:5])
        or {"year", "month", "day"} <= keys
        or "date" in columns.roles
        or bool(keys & {"date", "datetime", "timestamp"})
    )


def _clock_times(table: Table, columns: Columns) -> tuple[Floats | None, float | None]:
    """Seconds since midnight and the usual step, from a column of hours or of clock times."""
    periods = ("year", "month")
    clocks = [at for at in columns.times if name_key(table.headers[at]) not in periods]
    if not clocks:
        return None, None
    column = next(iter(columns.of("time", "hour")), clocks[0])
    cells = table.text(column)
    spans = [re.fullmatch(r"(\d{1,3})(?:\.0)?(?: ?[-–] ?\d\d?)?", cell) for cell in cells]
    hours = np.array([int(span[1]) for span in spans if span], float)
    if len(hours) == len(cells) and hours.max() <= 168:
        ending = hours.max() in (24, 168) and hours.min() > 0
        if table.options.stamps == "end" or (ending and not table.options.stamps):
            table.note("each hour's number marks its end (--stamps)")
            hours = (hours - 1) % max(24, hours.max())
        # A whole week ends at 167. Anything else beyond a day is a slip.
        if hours.max() > 23 and hours.max() != 167:
            raise table.error("an hour runs from 0 to 23, or 1 to 24", int(hours.argmax()), column)
        return hours * HOUR_S, HOUR_S
    alone = replace(
        table,
        headers=["time"],
        rows=[[cell] for cell in cells],
        options=replace(table.options, columns={"time": "time"}, timezone=None),
        notes=[],
    )
    times = read_times(alone, undated_from=_ANY_DAY)
    return times.start % DAY_S, times.step_s


def _counted_seconds(
    table: Table, roles: dict[str, int], minutes: float | None, step_s: float | None
) -> Floats:
    if "minutes" in roles:
        scale = table.seconds_per_unit(roles["minutes"], "minutes", 60)
        return amounts(table, roles["minutes"], maximum=DAY_S / scale) * scale
    if "counted_seconds" in roles:
        return np.nan_to_num(
            amounts(table, roles["counted_seconds"], required=False, maximum=DAY_S)
        )
    if minutes:
        return np.full(len(table), minutes * 60)
    if step_s is None or 6 * HOUR_S < step_s != DAY_S:
        raise table.error("the times do not show how long each count lasted; give --minutes")
    return np.full(len(table), float(step_s))


def _check_repeats(
    table: Table, census: Census, lines: NDArray[np.int32], labels: NDArray[np.int32], allowed: bool
) -> None:
    """Refuses two different counts of one link and time, which may be parts or alternatives."""
    numbers: dict[object, int] = {}
    moments = np.array(
        [
            numbers.setdefault((slot.day, name_key(slot.day_label), slot.start_s), len(numbers))
            for slot in census.slots
        ]
    )
    keys = census.link_of_row.astype(np.int64) * len(numbers) + moments[census.slot_of_row]
    keys = keys * (int(labels.max()) + 1) + labels
    order = np.argsort(keys, kind="stable")
    pairs = np.flatnonzero(np.diff(keys[order]) == 0)
    if not len(pairs):
        return
    earlier, later = order[pairs], order[pairs + 1]
    counts = np.nan_to_num(census.counts[earlier]), np.nan_to_num(census.counts[later])
    doubtful = (counts[0] != counts[1]).any(axis=1)
    doubtful &= ~np.array(list(map(_clocks_may_go_back, census.slots)))[census.slot_of_row[later]]
    if doubtful.any() and not allowed:
        first, second = earlier[doubtful][0], later[doubtful][0]
        raise KerbwatchError(
            f"{table.path}, line {lines[second]}: {census.links[census.link_of_row[second]].name} "
            f"has another count for this time on line {lines[first]}; name the column that tells "
            "them apart with --column link=, direction=, lane= or day=, or choose with --where"
        )
    table.note(
        f"{len(later):,} rows, from line {lines[later].min()}, repeat a link and time; "
        "they are averaged, not added"
    )


def _clocks_may_go_back(slot: Slot) -> bool:
    if slot.day is None or slot.start_s is None:
        return False
    return slot.day.month in _CLOCK_CHANGE_MONTHS and slot.start_s < 4 * HOUR_S


def _of_earlier_years(
    moments: Table, links: list[Link], link_of_row: NDArray[np.int32], moment: NDArray[np.int32]
) -> NDArray[np.bool_]:
    """Marks the annual flows that a later year of the same road supersedes."""
    column = moments.find("year")
    if column is None or not moments.is_numeric(column):
        return np.zeros(len(moment), bool)
    years = moments.numbers(column)[moment]
    sites = np.unique([link.site for link in links], return_inverse=True)[1][link_of_row]
    latest = np.zeros(len(links))
    np.fmax.at(latest, sites, years)
    return np.asarray(years < latest[sites])


def _without_renamed_directions(table: Table, census: Census) -> Census:
    """Drops a road's earlier directions where a later survey names others, so it counts once."""
    directions = defaultdict(set)
    for link in census.links:
        directions[link.site].add(link.direction)
    if max(map(len, directions.values())) <= 2 or not all(slot.day for slot in census.slots):
        return census
    days = np.array([slot.day.toordinal() for slot in census.slots if slot.day])[census.slot_of_row]
    first, last = np.full(len(census.links), days.max()), np.zeros(len(census.links), int)
    np.minimum.at(first, census.link_of_row, days)
    np.maximum.at(last, census.link_of_row, days)
    newest: dict[str, int] = defaultdict(int)
    for link, begun, ended in zip(census.links, first, last, strict=True):
        if ended and len(directions[link.site]) > 2:
            newest[link.site] = max(newest[link.site], begun)
    kept = (last == 0) | (
        last + _MIN_DAYS_BETWEEN_SURVEYS > [newest[link.site] for link in census.links]
    )
    if kept.all():
        return census
    gone = first_few(census.links[at].name for at in np.flatnonzero(~kept))
    table.note(f"left out {gone}, as a later survey of the same road names other directions")
    rows = kept[census.link_of_row]
    return replace(
        census,
        links=[link for link, keep in zip(census.links, kept, strict=True) if keep],
        link_of_row=(np.cumsum(kept, dtype=np.int32) - 1)[census.link_of_row[rows]],
        slot_of_row=census.slot_of_row[rows],
        counts=census.counts[rows],
        speeds_kmh=census.speeds_kmh[rows],
    )


def _gather_classes(
    census: Census, labels: NDArray[np.int32], class_of_label: NDArray[np.int64]
) -> Census:
    """Turns a row for each class into a column for each. A class with no row had no vehicles."""
    keys = census.link_of_row.astype(np.int64) * len(census.slots) + census.slot_of_row
    _, first, row = np.unique(keys, return_index=True, return_inverse=True)
    _, twin, repeats = np.unique(
        row * len(class_of_label) + labels, return_inverse=True, return_counts=True
    )
    vehicles, speeds = census.counts[:, 0] / repeats[twin], census.speeds_kmh[:, 0]
    shape = len(first), len(census.classes)

    def summed(values: Floats) -> NDArray[np.float32]:
        cells = row * shape[1] + class_of_label[labels]
        return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape).astype(np.float32)

    timed = np.where(np.isnan(speeds), 0, np.nan_to_num(vehicles))
    with np.errstate(invalid="ignore"):
        mean_speeds = summed(timed * np.nan_to_num(speeds)) / summed(timed)
    return replace(
        census,
        link_of_row=census.link_of_row[first],
        slot_of_row=census.slot_of_row[first],
        counts=summed(vehicles),
        speeds_kmh=mean_speeds,
    )


def _count_vehicles(table: Table, columns: Columns, names: ClassNames) -> Census:
    roles = dict(columns.roles)
    if "length" in roles:
        unit = table.stated_unit(roles["length"], *names_of("length"), like="km")
        if unit not in ("km", "miles"):
            roles.setdefault("vehicle_length", roles.pop("length"))
    if not columns.times or not roles.keys() & {"class", "vehicle_length", "speed", "direction"}:
        raise table.error(
            f"no counts among {table.listed_headers()}; name their columns with --class "
            "HEADER=CLASS or, for a row per vehicle, --column speed=, vehicle_length= or class="
        )
    table.note("each row is one vehicle; a day or more without any is taken as not counted")
    times = read_times(table, events=True)
    links, link_of_row = _read_links(table, replace(columns, roles=roles), lenient=False)
    named = _classes(table, roles, names)
    classes = [name for name in dict.fromkeys(named) if name not in (IGNORE, TOTAL)]
    class_of_row = np.array([classes.index(name) if name in classes else -1 for name in named])
    speeds = _measured(table, roles, "speed", "kmh")
    speeds[speeds > MAX_SPEED_KMH] = np.nan

    by_link = []
    for number, link in enumerate(links):
        site = [at for at, other in enumerate(links) if other.site == link.site]
        covered = _covered_seconds(np.sort(times.start[np.isin(link_of_row, site)]))
        own = (link_of_row == number) & (class_of_row >= 0)
        row = np.searchsorted(list(covered), times.start[own], "right") - 1
        sums = np.zeros((3, len(covered), len(classes)), np.float32)
        for total, values in zip(
            sums, (1, speeds[own] > 0, np.nan_to_num(speeds[own])), strict=True
        ):
            np.add.at(total, (row, class_of_row[own]), values)
        slots = []
        for start, seconds in covered.items():
            local = datetime.fromtimestamp(start, times.zone)
            slots.append(Slot(local.date(), "", local.hour * HOUR_S + local.minute * 60, seconds))
        by_link.append((slots, sums))
    return census_of_sums(links, classes, by_link, notes_of(table))


def _measured(table: Table, roles: dict[str, int], role: str, unit: str, *synonyms: str) -> Floats:
    """A role's values in `unit`, with NaN for the 0 that counters write for no measurement."""
    if role not in roles:
        return np.full(len(table), np.nan)
    values = amounts_in(table, roles[role], unit, *names_of(role), *synonyms, required=False)
    return np.where(values > 0, values, np.nan)


def _classes(table: Table, roles: dict[str, int], names: ClassNames) -> list[str]:
    if "class" not in roles:
        synonyms = () if "length" in roles else ("length",)
        lengths_m, rules = _measured(table, roles, "vehicle_length", "m", *synonyms), ClassLengths()
        return [classify_vehicle("unknown", length_m, rules) for length_m in or_none(lengths_m)]
    labels = table.text(roles["class"])
    found = {}
    for label in dict.fromkeys(labels):
        if (name := names.find(label)) is None:
            raise table.error(names.unknown(label), labels.index(label), roles["class"])
        found[label] = name
    return [found[label] for label in labels]


def _covered_seconds(passes: Floats) -> dict[int, float]:
    """For each quarter of an hour, how much of it lies within an unbroken run of the log."""
    covered = {}
    for run in np.split(passes, np.flatnonzero(np.diff(passes) >= DAY_S) + 1):
        first, last = float(run[0]), float(run[-1]) + 1
        for start in range(int(first // _STEP_S) * _STEP_S, math.ceil(last), _STEP_S):
            covered[start] = min(last, start + _STEP_S) - max(first, start)
    return covered
