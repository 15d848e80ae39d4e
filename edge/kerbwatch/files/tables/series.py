"""Time series from a table, long or wide: sorted, one value a moment, each with its unit."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, tzinfo

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.array_averaging import Floats, average_by
from kerbwatch.core.quantities import averaging_of
from kerbwatch.core.units import EU_CONDITIONS, Conditions, convert, dimension, symbol
from kerbwatch.files.tables._cells import quoted
from kerbwatch.files.tables._publishers import with_implied_headers, with_pollutant_names
from kerbwatch.files.tables._sites import refuse_several_sites, telling_apart
from kerbwatch.files.tables._sources import (
    Source,
    find_sources,
    hours_down,
    name_column,
    source_units,
)
from kerbwatch.files.tables.quantities import recognise
from kerbwatch.files.tables.table import Table
from kerbwatch.files.tables.times import read_times

_VALIDITY_HEADERS = ("valid", "validity", "is valid", "qc name", "validité")
_INVALID = re.compile(r"0(\.0)?|-\d+|false|no?|invalid|missing", re.IGNORECASE)


@dataclass(frozen=True)
class Series:
    values: Floats  # NaN where there is none
    unit: str | None  # as `kerbwatch.core.units` names it; None where nothing states it
    label: str  # as the file calls it


@dataclass(frozen=True)
class TimeSeries:
    table: Table
    start: Floats  # Unix seconds, ascending
    step_s: float | None
    zone: tzinfo
    series: Mapping[str, Series]
    stamped_at_end: bool = False  # as in `Times`

    def values_in(
        self,
        name: str,
        unit: str,
        *,
        assume: str | None = None,
        conditions: Conditions = EU_CONDITIONS,
    ) -> Floats:
        """A series in `unit`. One with no stated unit is an error, unless `assume` gives it."""
        series = self.series[name]
        stated = series.unit or assume
        if stated is None:
            raise self.table.error(
                f"nothing states the unit of {quoted(series.label)}; "
                f"give it as in --unit {name}={unit}"
            )
        if series.unit is None:
            self.table.note(f"{name} is taken to be in {symbol(stated)} (--unit)")
        return _converted(self.table, name, series.values, stated, unit, conditions)


def read_series(
    table: Table,
    columns: Sequence[str] | None = None,
    *,
    zone: tzinfo = UTC,
    average_repeats: bool = False,
    undated_from: date | None = None,
    quantities: Collection[str] | None = None,
    daily_maxima: bool = False,
) -> TimeSeries:
    """Every recognised quantity under its key (`no2`, `wind_speed`), or else just `columns`.

    Rows that repeat a time with other values are an error, unless `average_repeats`.
    `zone` and `undated_from` are as for `read_times`. `quantities` narrows what is recognised, and
    `daily_maxima` admits columns such as `Daily Max 8-hour CO`, for a caller that checks labels.
    """
    table = hours_down(with_pollutant_names(with_implied_headers(table)))
    names = name_column(table)
    groups = None if names is None else table.text(names)
    refuse_several_sites(table, groups)
    times = read_times(table, zone=zone, groups=groups, undated_from=undated_from)
    sources = find_sources(table, columns, times.columns, quantities, daily_maxima)
    if not sources:
        raise table.error(
            f"no known pollutant among {table.listed_headers()}; name one as in --column no2=HEADER"
        )
    invalid = _marked_invalid(table)
    start, slots = np.unique(times.start, return_inverse=True)
    alone = len({source.column for source in sources}) == 1
    series = {}
    for source in sources:
        own = table if len(source.rows) == len(table) else table.select(source.rows)
        values, unit = _in_one_unit(own, source, source_units(table, source, alone))
        values[invalid[source.rows]] = np.nan
        speeds = _wind_speeds(own, source, sources) if average_repeats else None
        placed = _place(
            own, source, values, unit, slots[source.rows], len(start), average_repeats, speeds
        )
        series[source.name] = Series(placed, unit, source.label)
    return TimeSeries(table, start, times.step_s, times.zone, series, times.stamped_at_end)


def _wind_speeds(own: Table, direction: Source, sources: Sequence[Source]) -> Floats | None:
    """The speeds that stand in the same rows as a wind's directions, and weight their mean."""
    speed = next((source for source in sources if source.name == "wind_speed"), None)
    if direction.name == "wind_direction" and speed and np.array_equal(speed.rows, direction.rows):
        return own.measurements(speed.column)
    return None


def _marked_invalid(table: Table) -> NDArray[np.bool_]:
    """The rows that the publisher has rejected, unless the user has chosen by that column."""
    column = table.find(*_VALIDITY_HEADERS)
    if column is None or column in (table.named_by_user(name) for name, _ in table.options.where):
        return np.zeros(len(table), bool)
    invalid = np.array([bool(_INVALID.fullmatch(cell)) for cell in table.text(column)])
    if invalid.any():
        header = table.headers[column]
        table.note(f"left out the {invalid.sum()} rows that {header!r} marks invalid (--where)")
    return invalid


def _converted(
    table: Table, name: str, values: Floats, unit: str, to: str, conditions: Conditions
) -> Floats:
    if unit != to:
        reference = f" at {conditions}" if dimension(unit) != dimension(to) else ""
        table.note(f"converted {name} from {symbol(unit)} to {symbol(to)}{reference}")
    return convert(values, unit, to, gas=name, conditions=conditions)


def _in_one_unit(own: Table, source: Source, units: list[str | None]) -> tuple[Floats, str | None]:
    values = own.measurements(source.column)
    usual, *others = (unit for unit, _ in Counter(units).most_common())
    for unit in others:
        if unit and usual:
            rows = np.array(units) == unit
            values[rows] = _converted(own, source.name, values[rows], unit, usual, EU_CONDITIONS)
    return values, usual


def _place(
    own: Table,
    source: Source,
    values: Floats,
    unit: str | None,
    slots: NDArray[np.intp],
    size: int,
    average_repeats: bool,
    speeds: Floats | None,
) -> Floats:
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[np.argsort(slots[rows], kind="stable")]
    repeats = np.diff(slots[rows]) == 0
    conflicts = np.flatnonzero(repeats & (np.diff(values[rows]) != 0))
    if len(conflicts):
        first, second = rows[conflicts[0] : conflicts[0] + 2]
        if not average_repeats:
            raise own.error(
                f"{source.name} has another value for the same time on line {own.lines[first]}; "
                "give --timezone if the clocks went back, or choose rows with "
                + telling_apart(own, int(first), int(second)),
                int(second),
            )
        own.note("rows that share a time are averaged")
        known = recognise(source.label)  # a column that the user named goes by its header
        averaging = averaging_of(known[0] if known else source.name, unit)
        return average_by(slots, values, size, averaging, speeds=speeds)
    if repeats.any():
        own.note("rows that repeat a time and its value count once")
    placed = np.full(size, np.nan)
    placed[slots[rows]] = values[rows]
    return placed
