"""Runs from files: speed traces in a table or GPX, or a table of runs already summed up."""

import re
from collections import defaultdict
from datetime import date
from pathlib import Path

import numpy as np

from kerbwatch.files.tables import Table, TableOptions, read_table, read_times
from kerbwatch.studies import cells
from kerbwatch.studies.cells import Floats
from kerbwatch.studies.drive.gpx import FASTEST_KMH, read_gpx, speeds_from_positions
from kerbwatch.studies.drive.modes import MODES, Run, Trace, summarise
from kerbwatch.studies.drive.speed_columns import (
    find_speed_column,
    header_key,
    only_speed_rows,
    read_speeds_kmh,
)

_ELAPSED = re.compile(r".*(time|secs?$|seconds|elapsed|zeit).*|t|ts|s")
_SHARES_WITHIN = 1.0  # percentage points, for shares that were rounded


def read_runs(
    path: Path, options: TableOptions, step_s: float | None, notes: list[str]
) -> list[Run]:
    if path.suffix.lower() == ".gpx":
        return [summarise(trace, notes) for trace in read_gpx(path, notes)]
    table = read_table(path, options)
    if table.find("idle_percent") is not None:
        runs = _summed_runs(table)
    else:
        runs = [summarise(trace, notes) for trace in _traces(only_speed_rows(table), step_s, notes)]
    notes += cells.notes_of(table)
    return runs


def _labels(table: Table, *names: str) -> list[str]:
    column = table.find(*names)
    return [""] * len(table) if column is None else table.text(column)


def _summed_runs(table: Table) -> list[Run]:
    percent = np.column_stack([cells.amounts(table, table.index(f"{m}_percent")) for m in MODES])
    for row in np.flatnonzero(abs(percent.sum(axis=1) - 100) > _SHARES_WITHIN)[:1]:
        raise table.error(f"the shares add up to {percent[row].sum():g}, not to 100", int(row))
    speeds = cells.amounts(table, table.index("speed_overall_kmh", "speed_kmh"), most=FASTEST_KMH)
    minutes, km, moving = (
        [
            value if value == value else None
            for value in cells.optional_amounts(table, [name]).tolist()
        ]
        for name in ("minutes", "distance_km", "speed_moving_kmh")
    )
    names, routes = _labels(table, "run", "name"), _labels(table, "route")
    return [
        Run(
            names[row] or str(row + 1),
            routes[row],
            minutes[row],
            km[row],
            speed,
            moving[row],
            tuple(percent[row].tolist()),
        )
        for row, speed in enumerate(speeds.tolist())
    ]


def _traces(table: Table, step_s: float | None, notes: list[str]) -> list[Trace]:
    names, routes = _labels(table, "run", "trip", "trip_id", "run_id"), _labels(table, "route")
    speed_at = find_speed_column(table)
    lon, lat = table.find("longitude", "lon", "lng"), table.find("latitude", "lat")
    place = [] if lon is None or lat is None else [lon, lat]
    if speed_at is None and not place:
        raise table.error(
            f"no speed or position among {table.listed_headers()}; give --column speed=HEADER"
        )
    seconds = _even_seconds(len(table), step_s) if step_s else _seconds(table, speed_at)
    if speed_at is None:
        values = np.column_stack([table.numbers(at) for at in place])
    else:
        values = read_speeds_kmh(table, speed_at, seconds, place)[:, None]
    known = ~np.isnan(values).any(axis=1)
    if not known.all():
        table.note(
            f"{(~known).sum():,} rows have no value, from line {table.lines[int(known.argmin())]}"
        )
    runs = defaultdict(list)
    for row in np.flatnonzero(known):
        runs[names[row]].append(row)
    if not runs:
        raise table.error("no row has a speed")
    traces = []
    for name, rows in runs.items():
        name, times = name or table.path.stem, seconds[rows]
        if (np.diff(times) <= 0).all():  # newest first
            rows, times = rows[::-1], times[::-1]
        for at in np.flatnonzero(np.diff(times) < 0)[:1]:
            cause = "time runs backwards here; name a column of runs with --column run=HEADER"
            raise table.error(cause, int(rows[at + 1]))
        times, moment = np.unique(times, return_inverse=True)
        if len(times) < len(rows):
            table.note("rows that share a time are averaged")
        means = np.column_stack(
            [np.bincount(moment, v) / np.bincount(moment) for v in values[rows].T]
        )
        speeds = means[:, 0]
        if speed_at is None and len(times) > 1:
            speeds = speeds_from_positions(name, times, means, notes)
        traces.append(Trace(name, times[speeds >= 0], speeds[speeds >= 0], routes[rows[0]]))
    return traces


def _even_seconds(count: int, step_s: float) -> Floats:
    return np.asarray(np.arange(count) * step_s, np.float64)


def _seconds(table: Table, speed_at: int | None) -> Floats:
    """From a column of elapsed time, of clock times or of dates with times."""
    column = table.find("time")
    if column is None:
        headers = enumerate(table.headers if table.has_header else ["time"])
        found = (at for at, header in headers if _ELAPSED.fullmatch(header_key(header)))
        column = next((at for at in found if at != speed_at), None)
    if column is not None and table.is_numeric(column):
        values = table.numbers(column, required=True)
        header = table.headers[column].lower()
        milliseconds = re.search(r"(?<![a-z])(ms|msec)\b|millis", header) or 1e11 < values[0] < 1e13
        scale = 1e-3 if milliseconds else 60 if re.search(r"(?<![a-z])min", header) else 1
        if 30_000 < values[0] < 60_000 and 0 < np.ptp(values) < 0.001 * (len(values) - 1):
            table.note(f"{table.headers[column]!r} holds a spreadsheet's day numbers")
            return ((values - float(values.min())) * 86_400).round(2)
        if not 1e13 < values[0] < 1e14:  # as in 20240313153000
            table.note(f"{table.headers[column]!r} is time, in units of {scale:g} s")
            return (values - float(values.min())) * float(scale)
    if column is None and not any(":" in cell for cell in table.rows[0]):
        raise table.error("no times; give --column time=HEADER, or the seconds per row by --step")
    return read_times(table, events=True, undated_from=date(2001, 1, 1)).start
