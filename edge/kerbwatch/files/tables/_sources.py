"""Finds where each quantity's values and units are, in a wide table or a long one."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from kerbwatch.core.units import parse_unit, symbol
from kerbwatch.files.tables._cells import name_key, quoted, split_brackets
from kerbwatch.files.tables.quantities import fits, recognise, split_unit, unit_within
from kerbwatch.files.tables.table import Table

_NAME_HEADERS = (
    "parameter", "parameter name", "pollutant", "air pollutant", "pollutant name", "species",
    "variable", "component", "quantity", "channel", "polluant", "schadstoff", "komponente",
)  # fmt: skip
_VALUE_HEADERS = (
    "value", "concentration", "sample measurement", "arithmetic mean", "raw concentration",
    "raw conc", "measurement", "reading", "result", "valeur", "messwert", "wert", "valor",
)  # fmt: skip
_UNIT_HEADER = re.compile(r"unit|status|einheit")
_DAILY_MAXIMUM = re.compile(r"^daily max\w* [18][- ]?h\w*", re.IGNORECASE)
_ACROSS = re.compile(r"(?:h|hr|hour)?[ _]?(\d\d?)(?::00|h)?", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    name: str
    column: int
    rows: Sequence[int]
    label: str  # as the file calls it


def name_column(table: Table) -> int | None:
    """In a long table, the column that says what each row measures."""
    if table.find(*_VALUE_HEADERS) is None:
        return None
    found = (table.find(header) for header in _NAME_HEADERS)
    return next((at for at in found if at is not None and not table.is_numeric(at)), None)


def find_sources(
    table: Table,
    wanted: Sequence[str] | None,
    skip: Collection[int],
    quantities: Collection[str] | None,
    daily_maxima: bool,
) -> list[Source]:
    names = name_column(table)
    if names is None:
        everything = range(len(table))
        offered = [
            Source(header, column, everything, header)
            for column, header in enumerate(table.headers)
            if column not in skip
        ]
    else:
        rows: dict[str, list[int]] = {}
        for row, label in enumerate(table.text(names)):
            rows.setdefault(label, []).append(row)
        values = table.index(*_VALUE_HEADERS)
        offered = [Source(label, values, rows[label], label) for label in rows]
    if wanted is not None:
        return [replace(_asked_for(table, offered, name), name=name) for name in wanted]

    chosen = {
        found[0]: replace(_asked_for(table, offered, name), name=found[0])
        for name in table.options.columns
        if (found := recognise(name))
    }
    sources = dict(chosen)
    taken = {source.label for source in chosen.values()}
    for source in offered:
        found = recognise(_DAILY_MAXIMUM.sub("", source.label) if daily_maxima else source.label)
        if found and quantities is not None and found[0] not in quantities:
            taken.add(source.label)
        if not found or found[0] in chosen or source.label in taken:
            continue
        rival = sources.get(found[0])
        if rival and (better := _plainly_better(table, rival, source)):
            table.note(f"{found[0]} comes from {quoted(better.label)} (--column)")
            taken |= {rival.label, source.label}
            source = better
        elif rival:
            raise table.error(
                f"{quoted(sources[found[0]].label)} and {quoted(source.label)} both hold "
                f"{found[0]}; choose by header or number with --column {found[0]}=HEADER"
            )
        sources[found[0]] = replace(source, name=found[0])
    used = taken | {source.label for source in sources.values()}
    left = [s.label for s in offered if s.label not in used and table.is_numeric(s.column)]
    if left and sources:
        table.note(f"not recognised, so left out: {', '.join(map(quoted, left))} (--column)")
    return list(sources.values())


def _plainly_better(table: Table, *rivals: Source) -> Source | None:
    """The only one that holds values, or else the only one that is not a daily sampler's."""
    filled = [
        source
        for source in rivals
        if not all(table.is_missing(table.rows[row][source.column]) for row in source.rows)
    ] or [rivals[0]]
    if len(filled) > 1:
        filled = [source for source in filled if "daily" not in source.label.lower()]
    return filled[0] if len(filled) == 1 else None


def _asked_for(table: Table, offered: list[Source], name: str) -> Source:
    if name_column(table) is None and (column := table.find(name)) is not None:
        return Source(name, column, range(len(table)), table.headers[column])
    label = table.options.columns.get(name, name)
    found = [source for source in offered if name_key(source.label) == name_key(label)] or [
        source for source in offered if (recognise(source.label) or ("",))[0] == name.lower()
    ]
    if len(found) != 1:
        labels = ", ".join(quoted(source.label) for source in found or offered[:40])
        raise table.error(f"no single {name!r} among {labels}; give --column {name}=HEADER")
    return found[0]


def source_units(table: Table, source: Source, alone: bool) -> list[str | None]:
    """The unit of each of the source's rows. `alone` means that no other column is read."""
    for name, text in table.options.units.items():
        keys = {name_key(source.name), name_key(source.label)}
        if name_key(name) in keys or (recognise(name) or ("",))[0] == source.name:
            unit = parse_unit(text)
            if unit is None or not fits(source.name, unit):
                raise table.error(f"--unit {name}={text}: that is not a unit of {source.name}")
            stated = split_unit(source.label)[1]
            if stated not in (None, unit):
                table.note(f"--unit overrules the unit in {quoted(source.label)}")
            return [unit] * len(source.rows)

    header = table.headers[source.column]
    unit = split_unit(source.label)[1] or split_unit(header)[1]
    if unit is None and (column := _unit_column(table, source, alone)) is not None:
        cells = [table.rows[row][column] for row in source.rows]
        units = {cell: parse_unit(cell) or unit_within(cell) for cell in set(cells)}
        if any(units.values()):
            usual = Counter(filter(None, map(units.get, cells))).most_common(1)[0][0]
            for cell, found in units.items():
                unstated = table.is_missing(cell) or "status" in table.headers[column].lower()
                if not (fits(source.name, found) if found else unstated):
                    cause = f"{quoted(cell)} is not a unit of {source.name}; give --unit"
                    raise table.error(cause, source.rows[cells.index(cell)], column)
            return [units[cell] or usual for cell in cells]
    if unit is None and not split_brackets(header)[1] and fits(source.name, "ugm3"):
        unit = unit_within(" ".join(table.remarks))
        if unit and fits(source.name, unit) and (alone or source.name != "co"):
            table.note(f"{source.name} is in {symbol(unit)}, from the title (--unit)")
        else:
            unit = None  # CO is customarily in a unit of its own
    return [unit] * len(source.rows)


def _unit_column(table: Table, source: Source, alone: bool) -> int | None:
    """One named after the source, or straight after it, or the only one in the table."""
    keys = [name_key(header) for header in table.headers]
    candidates = [column for column, key in enumerate(keys) if _UNIT_HEADER.search(key)]
    own = [column for column in candidates if keys[column].startswith(keys[source.column])]
    following = source.column + 1
    while following in candidates:
        own.append(following)
        following += 1
    for column in own + (candidates if alone else []):
        cells = {table.rows[row][column] for row in source.rows}
        if any(parse_unit(cell) or unit_within(cell) for cell in cells):
            return column
    return None


def hours_down(table: Table) -> Table:
    """A table with a row a day and a column an hour, rewritten with a row an hour."""
    matches = enumerate(map(_ACROSS.fullmatch, table.headers))
    hours = {column: int(match[1]) for column, match in matches if match}
    if list(hours.values()) not in (list(range(24)), list(range(1, 25))):
        return table
    table.note("each row holds a day, with a column for each hour")
    kept = [column for column in range(len(table.headers)) if column not in hours]
    return replace(
        table,
        headers=[*(table.headers[column] for column in kept), "hour", "value"],
        rows=[
            [*(row[column] for column in kept), str(hour), row[at]]
            for row in table.rows
            for at, hour in hours.items()
        ],
        lines=[line for line in table.lines for _ in hours],
    )
