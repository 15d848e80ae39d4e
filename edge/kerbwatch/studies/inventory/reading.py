"""Reads a census file: counts by link and time, with a column or a row for each class."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import Table, name_key
from kerbwatch.studies.cells import is_total, notes_of, unit_scale
from kerbwatch.studies.inventory.blocks import Block, Distinct, Source
from kerbwatch.studies.inventory.census import TOP_SPEED_KMH, Census
from kerbwatch.studies.inventory.class_names import IGNORE, TOTAL, ClassNames
from kerbwatch.studies.inventory.columns import Columns, find_columns
from kerbwatch.studies.inventory.links import NAME_ROLES, PLACE_ROLES, read_links
from kerbwatch.studies.inventory.mapping import BUILT_IN_MAPPINGS, choose_mapping, mapped
from kerbwatch.studies.inventory.repeats import (
    check_repeats,
    gather_classes,
    of_earlier_years,
    without_renamed_directions,
)
from kerbwatch.studies.inventory.slots import TIME_ROLES, read_slots
from kerbwatch.studies.inventory.vehicle_log import count_vehicles

_MAX_VEHICLES = 1e7  # in one row; counts are held exactly up to here


@dataclass(frozen=True)
class ReadingOptions:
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
        return count_vehicles(replace(source.whole(), options=table.options), columns, names)
    _note_classes(table, {table.headers[at]: name for at, name in columns.counts.items()}, names)

    places = Distinct(columns.of(*NAME_ROLES, *PLACE_ROLES))
    times = Distinct(columns.times + columns.of(*TIME_ROLES))
    labels = Distinct(columns.of("class"))
    rows = _read_rows(source, table, columns, (places, times, labels))
    lenient = mapping.repeated_times == "average"
    links, link_of_code = read_links(places.table(table), columns, lenient)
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
        outdated = of_earlier_years(moments, links, rows.link, rows.slot)
        rows = _leave_out(table, rows, outdated, "give way to a later year (--where year=YEAR)")
        used_links, link_of_row = _renumber(rows.link, len(links))
        links, rows = [links[at] for at in used_links], rows._replace(link=link_of_row)

    used, slot_of_row = _renumber(rows.slot, len(slots))
    kept = [slot for at in used if (slot := slots[at])]
    census = Census(links, kept, classes, rows.link, slot_of_row, rows.counts, rows.speeds_kmh, [])
    check_repeats(table, census, rows.lines, rows.label, lenient)
    if "class" in columns.roles:
        census = gather_classes(census, rows.label, class_of_label)
    census = without_renamed_directions(table, census)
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
    to_kmh = 1.0 if speed is None else unit_scale(table, speed, "speed", "km/h")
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
            speeds = checked_numbers(table, block, speed, TOP_SPEED_KMH / to_kmh) * to_kmh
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


def checked_numbers(table: Table, block: Block, column: int, most: float) -> NDArray[np.float64]:
    values = block.numbers(column)
    for row in np.flatnonzero((values < 0) | (values > most))[:1]:
        cause = "is negative" if values[row] < 0 else f"is more than {most:,.0f}"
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
