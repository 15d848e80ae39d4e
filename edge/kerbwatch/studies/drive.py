"""Driving modes of speed traces, by the Tehran master plan's rule, and the representative runs."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray

from kerbwatch.core.array_averaging import Floats, average_by
from kerbwatch.core.averaging import DAY_S, HOUR_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.units import convert, parse_unit, symbol
from kerbwatch.files import pages
from kerbwatch.files.tables import Table, TableOptions, name_key, read_table, read_times
from kerbwatch.files.user_files import read_limited
from kerbwatch.studies.columns import amounts, amounts_in, first_few, notes_of, optional_amounts
from kerbwatch.studies.geography import distance_km
from kerbwatch.studies.results import Results, ResultTable, chart, or_none

_MODES = ("idle", "accelerating", "decelerating", "steady")
IDLE_KMH = 1.5
_CHANGE_KMH_S = 1.5
_STEP_S = 0.5
_GAP_S = 10.0
_ROUNDING = 1e-6  # so that 31.5 − 30.0 meets a threshold of 1.5 in any unit

_MAX_BYTES = 100 * 2**20
MAX_DRIVEN_KMH = 300
_MIN_COMPARED_KM = 0.2  # over less than this, a receiver's scatter could pass for another unit
_UNIT_TOLERANCE = 0.15
_COMPARED_STEPS = 20_000

_SPEED = re.compile(
    r"(?!.*(engine|wind|limit|accura|rpm|trip|max|differ|vertical))"
    r".*(speed|velocity|geschw|kmh|kph|mph|mps).*|v"
)
_SPEED_NAMES = ("speed", "vehicle_speed")
_AVERAGE = re.compile("average|avg|mean|durchschn")

_ELAPSED = re.compile(r".*(time|secs?$|seconds|elapsed|zeit).*|t|ts|s")
_SHARE_TOLERANCE = 1.0  # percentage points, for shares that were rounded

_MAX_RUNS = 10_000  # the distances between them take 400 MB

_STUDY_CLUSTERS = 4
_RUNS_PER_CLUSTER = 2
_PLOTTED_TRACES = 6
_SHARES = [f"{mode}_percent" for mode in _MODES]
_MEANS = ["speed_overall_kmh", *_SHARES]


@dataclass(frozen=True)
class Trace:
    name: str
    seconds: Floats  # rising
    speeds_kmh: Floats
    route: str = ""


class Run(NamedTuple):
    name: str
    route: str
    minutes: float | None
    distance_km: float | None
    speed_overall_kmh: float  # stops included
    speed_moving_kmh: float | None
    percent: tuple[float, ...]  # of the time, in the order of _MODES
    trace: Trace | None = None


def _are_gaps(steps_s: Floats) -> NDArray[np.bool_]:
    return steps_s > max(_GAP_S, 5 * float(np.median(steps_s)))


def _summarise(trace: Trace, notes: list[str]) -> Run:
    """Sums up a trace. Each step between samples counts by its length, at its final speed."""
    if len(trace.seconds) < 2:
        raise KerbwatchError(f"{trace.name}: a trace needs at least two times with a speed")
    seconds, speeds = trace.seconds, trace.speeds_kmh
    usual_s = float(np.median(np.diff(seconds)))
    if usual_s < 0.8 * _STEP_S and seconds[-1] - seconds[0] >= 2 * _STEP_S:
        notes.append(f"Traces finer than {_STEP_S:g} s are averaged to that step.")
        bins = np.unique((seconds - seconds[0] + _ROUNDING) // _STEP_S, return_inverse=True)[1]
        seconds, speeds = (average_by(bins, each, bins.max() + 1) for each in (seconds, speeds))
    elif usual_s > 2:
        notes.append(f"{trace.name}: samples {usual_s:g} s apart understate changes of speed.")
    steps_s = np.diff(seconds)
    change = np.diff(speeds) / steps_s
    gaps = _are_gaps(steps_s)
    if gaps.any():
        notes.append(
            f"{trace.name}: {gaps.sum()} gaps of {steps_s[gaps].sum():,.0f} s in all are left out, "
            "with any stops in them."
        )
    steps_s = np.where(gaps, 0.0, steps_s)
    threshold = _CHANGE_KMH_S - _ROUNDING
    tests = [speeds[1:] <= IDLE_KMH + _ROUNDING, change >= threshold, change <= -threshold]
    by_mode_s = np.bincount(np.select(tests, [0, 1, 2], 3), steps_s, len(_MODES))
    total_s, moving_s = float(by_mode_s.sum()), float(by_mode_s[1:].sum())
    km = float((speeds[1:] + speeds[:-1]) / 2 @ steps_s) / HOUR_S
    return Run(
        name=trace.name,
        route=trace.route,
        minutes=total_s / 60,
        distance_km=km,
        speed_overall_kmh=HOUR_S * km / total_s,
        speed_moving_kmh=HOUR_S * km / moving_s if moving_s else None,
        percent=tuple((100 * by_mode_s / total_s).tolist()),
        trace=trace,
    )


def _unit_shown_by_positions(seconds: Floats, positions: Floats, speeds: Floats) -> str | None:
    """The unit in which recorded speeds add up to the distance between the positions."""
    known = np.flatnonzero((speeds >= 0) & ~np.isnan(positions).any(axis=1))[:_COMPARED_STEPS]
    if len(known) < 2:
        return None
    steps_s, means = np.diff(seconds[known]), (speeds[known][1:] + speeds[known][:-1]) / 2
    km = np.array([distance_km(*ends) for ends in pairwise(positions[known].tolist())])
    moving = (means > 0) & (steps_s > 0) & ~_are_gaps(steps_s)
    moving &= km < np.maximum(steps_s, 1) * MAX_DRIVEN_KMH / HOUR_S
    if km[moving].sum() < _MIN_COMPARED_KM:
        return None
    scale = HOUR_S * km[moving].sum() / (means * steps_s)[moving].sum()
    units = ("kmh", "ms", "mph")
    return next(
        (u for u in units if abs(scale / convert(1.0, u, "kmh") - 1) < _UNIT_TOLERANCE), None
    )


def _speeds_from_positions(
    name: str, seconds: Floats, positions: Floats, notes: list[str]
) -> Floats:
    """The speed of the step that led to each point, or NaN after a jump or a gap."""
    notes.append("Speeds come from positions, whose scatter adds to the changes of speed.")
    km = np.array([distance_km(*ends) for ends in pairwise(positions.tolist())])
    speeds = HOUR_S * km / np.diff(seconds)
    if jumps := int((speeds > MAX_DRIVEN_KMH).sum()):
        notes.append(f"{name}: {jumps} jumps faster than {MAX_DRIVEN_KMH} km/h are left out.")
    speeds = np.where((speeds > MAX_DRIVEN_KMH) | _are_gaps(np.diff(seconds)), np.nan, speeds)
    return np.concatenate([speeds[:1], speeds])


def read_gpx(path: Path, notes: list[str]) -> list[Trace]:
    """A trace for each track."""
    content = read_limited(path, _MAX_BYTES)
    try:
        # Only numbers and times are read, so names in any code page may be garbled.
        text = content.decode(json.detect_encoding(content), "replace")
        root = ElementTree.fromstring(text.lstrip())
    except (ElementTree.ParseError, ValueError) as error:
        raise KerbwatchError(f"{path}: not valid GPX: {error}") from None
    tracks = [t for t in root.findall("{*}trk") if len(t.findall(".//{*}trkpt")) > 1]
    if not tracks:
        raise KerbwatchError(f"{path}: no recorded track; a route or waypoints have no speeds")
    return [
        _trace(path, track, f"{path.stem} {number}" if len(tracks) > 1 else path.stem, notes)
        for number, track in enumerate(tracks, 1)
    ]


def _trace(path: Path, track: ElementTree.Element, name: str, notes: list[str]) -> Trace:
    rows = []
    for number, point in enumerate(track.iterfind(".//{*}trkpt"), 1):
        try:
            rows.append(_point(point))
        except ValueError as error:
            raise KerbwatchError(f"{path}, point {number} of {name}: {error!s:.100}") from None
    points = np.array(rows)
    timed = np.unique(points[:, 0], return_index=True)[1]
    timed = timed[~np.isnan(points[timed, 0])]
    if len(timed) < 2:
        raise KerbwatchError(f"{path}: the points of {name} have no times, so no speeds")
    if len(timed) < len(points):
        notes.append(f"{name}: {len(points) - len(timed)} points with no new time are left out.")
    seconds, recorded = points[timed, 0], points[timed, 3]
    unit = _unit_shown_by_positions(seconds, points[timed, 1:3], recorded) or "ms"
    if unit != "ms":
        notes.append(f"{name}: the positions show speeds to be in {symbol(unit)}, not m/s.")
    speeds = convert(recorded, unit, "kmh")
    if np.mean(speeds >= 0) < 0.5 or not (speeds > 0).any():
        speeds = _speeds_from_positions(name, seconds, points[timed, 1:3], notes)
    known = (speeds >= 0) & (speeds <= MAX_DRIVEN_KMH)  # phones write −1 for no speed
    return Trace(name, seconds[known], speeds[known])


def _point(point: ElementTree.Element) -> tuple[float, float, float, float]:
    """Unix seconds, longitude, latitude and m/s."""
    lon, lat = float(point.get("lon", "nan")), float(point.get("lat", "nan"))
    if not (abs(lon) <= 180 and abs(lat) <= 90):
        raise ValueError("it needs lat and lon in degrees")
    seconds = math.nan
    if text := point.findtext("{*}time", "").strip():
        moment = datetime.fromisoformat(text)
        seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return seconds, lon, lat, float(point.findtext(".//{*}speed", "").strip() or "nan")


def _header_key(header: str) -> str:
    return name_key(re.sub(r"[(\[].*", "", header)) or name_key(header)


def _only_speed_rows(table: Table) -> Table:
    """Keeps the rows of speed from an OBD log that has a row for each reading, named by `PID`."""
    pid, value = table.find("pid"), table.find("value")
    if pid is None or value is None:
        return table
    names = table.text(pid)
    offered = list(dict.fromkeys(names))
    speeds = offered if len(offered) == 1 else _speeds_first(offered)
    if not speeds:
        raise table.error(f"no speed among {first_few(offered, 20)}; give --where PID=NAME")
    table.note(f"speeds come from the rows of {speeds[0]!r} (--where PID=NAME)")
    table = table.select([row for row, name in enumerate(names) if name == speeds[0]])
    units = table.find("units", "unit")
    unit = table.unit_option(value, "speed", speeds[0])
    unit = unit or ("" if units is None else table.rows[0][units])
    if unit and parse_unit(unit) is None:
        raise table.error(f"{unit!r} is not a unit of speed; give --unit speed=UNIT", 0, units)
    headers = list(table.headers)
    headers[value] = f"speed ({unit})" if unit else "speed"
    return replace(table, headers=headers)


def _speeds_first(names: list[str]) -> list[str]:
    """Those that name a speed: the vehicle's own, then a receiver's, then averages."""
    speeds = [name for name in names if _SPEED.fullmatch(_header_key(name))]
    return sorted(speeds, key=lambda n: (bool(_AVERAGE.search(n.lower())), "gps" in n.lower()))


def _find_speed_column(table: Table) -> int | None:
    named = table.find(*_SPEED_NAMES, measured=True, first=True)
    if named is not None and (table.column_option(*_SPEED_NAMES) or table.is_numeric(named)):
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


def _read_speeds_kmh(table: Table, column: int, seconds: Floats, place: list[int]) -> Floats:
    """Reads the speeds. Longitude and latitude, in `place`, can show an unstated unit."""
    stated = table.stated_unit(column, *_SPEED_NAMES, like="kmh")
    if not stated and place and all(map(table.is_numeric, place)):
        positions = np.column_stack([table.numbers(at) for at in place])
        if unit := _unit_shown_by_positions(seconds, positions, table.numbers(column)):
            table.note(f"the positions show speeds to be in {symbol(unit)} (--unit speed=UNIT)")
            scale = convert(1.0, unit, "kmh")
            return amounts(table, column, required=False, maximum=MAX_DRIVEN_KMH / scale) * scale
    return amounts_in(table, column, "kmh", *_SPEED_NAMES, required=False, maximum=MAX_DRIVEN_KMH)


def _read_runs(
    path: Path, options: TableOptions, step_s: float | None, notes: list[str]
) -> list[Run]:
    if path.suffix.lower() == ".gpx":
        return [_summarise(trace, notes) for trace in read_gpx(path, notes)]
    table = read_table(path, options)
    if table.find("idle_percent") is not None:
        runs = _summed_runs(table)
    else:
        runs = [
            _summarise(trace, notes) for trace in _traces(_only_speed_rows(table), step_s, notes)
        ]
    notes += notes_of(table)
    return runs


def _labels(table: Table, *names: str) -> list[str]:
    column = table.find(*names)
    return [""] * len(table) if column is None else table.text(column)


def _summed_runs(table: Table) -> list[Run]:
    percent = np.column_stack([amounts(table, table.index(f"{m}_percent")) for m in _MODES])
    for row in np.flatnonzero(abs(percent.sum(axis=1) - 100) > _SHARE_TOLERANCE)[:1]:
        raise table.error(f"the shares add up to {percent[row].sum():g}, not to 100", int(row))
    speed_at = table.index("speed_overall_kmh", "speed_kmh", "speed", measured=True)
    speeds = amounts_in(table, speed_at, "kmh", "speed", maximum=MAX_DRIVEN_KMH)
    minutes, km, moving = (
        or_none(optional_amounts(table, [name], unit=unit))
        for name, unit in (("minutes", None), ("distance_km", "km"), ("speed_moving_kmh", "kmh"))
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
    speed_at = _find_speed_column(table)
    lon, lat = table.find("longitude", "lon", "lng"), table.find("latitude", "lat")
    place = [] if lon is None or lat is None else [lon, lat]
    if speed_at is None and not place:
        raise table.error(
            f"no speed or position among {table.listed_headers()}; give --column speed=HEADER"
        )
    seconds = np.arange(len(table), dtype=float) * step_s if step_s else _seconds(table, speed_at)
    if speed_at is None:
        values = np.column_stack([table.numbers(at) for at in place])
    else:
        values = _read_speeds_kmh(table, speed_at, seconds, place)[:, None]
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
        means = np.column_stack([average_by(moment, v, len(times)) for v in values[rows].T])
        speeds = means[:, 0]
        if speed_at is None and len(times) > 1:
            speeds = _speeds_from_positions(name, times, means, notes)
        traces.append(Trace(name, times[speeds >= 0], speeds[speeds >= 0], routes[rows[0]]))
    return traces


def _seconds(table: Table, speed_at: int | None) -> Floats:
    """Each row's seconds, from a column of elapsed time, clock times or dates with times."""
    column = table.find("time")
    if column is None:
        headers = enumerate(table.headers if table.has_header else ["time"])
        found = (at for at, header in headers if _ELAPSED.fullmatch(_header_key(header)))
        column = next((at for at in found if at != speed_at), None)
    if column is not None and table.is_numeric(column):
        values = table.numbers(column, required=True)
        header = table.headers[column].lower()
        milliseconds = re.search(r"(?<![a-z])(ms|msec)\b|millis", header) or 1e11 < values[0] < 1e13
        scale = 1e-3 if milliseconds else 60 if re.search(r"(?<![a-z])min", header) else 1
        scale = table.seconds_per_unit(column, "time", scale)
        if 30_000 < values[0] < 60_000 and 0 < np.ptp(values) < 0.001 * (len(values) - 1):
            table.note(f"{table.headers[column]!r} holds a spreadsheet's day numbers")
            return ((values - float(values.min())) * DAY_S).round(2)
        if not 1e13 < values[0] < 1e14:  # as in 20240313153000
            table.note(f"{table.headers[column]!r} is time, in units of {scale:g} s")
            return (values - float(values.min())) * float(scale)
    if column is None and not any(":" in cell for cell in table.rows[0]):
        raise table.error("no times; give --column time=HEADER, or the seconds per row by --step")
    return read_times(table, events=True, undated_from=date(2001, 1, 1)).start


@dataclass(frozen=True)
class Cluster:
    runs: list[Run]
    representative: Run
    scores: Floats  # each run on the principal components


def _features(runs: Sequence[Run]) -> Floats:
    return np.array([(run.speed_overall_kmh, *run.percent) for run in runs])


def _cluster_runs(runs: Sequence[Run], count: int) -> tuple[list[Cluster], list[float]]:
    """Ward's method on the principal components of the standardised speed and four shares.

    Gives the clusters, slowest first, and each component's share of the variance.
    """
    from scipy.cluster.hierarchy import fcluster, linkage  # slow to import, and seldom needed

    if not max(2, count) <= len(runs) <= _MAX_RUNS:
        raise KerbwatchError(
            f"{count} clusters need from {max(2, count)} to {_MAX_RUNS:,} runs, not {len(runs):,}"
        )
    values = _features(runs)
    spread = values.std(axis=0)
    standard = (values - values.mean(axis=0)) / np.where(spread > 1e-9, spread, np.inf)
    _, weights, axes = np.linalg.svd(standard, full_matrices=False)
    scores = standard @ (axes * np.where(axes[:, :1] < 0, -1, 1)).T
    labels = fcluster(linkage(scores, "ward"), count, "maxclust")
    clusters = []
    for label in np.unique(labels):
        members = [run for run, own in zip(runs, labels, strict=True) if own == label]
        own_scores = scores[labels == label]
        nearest = np.linalg.norm(own_scores - own_scores.mean(axis=0), axis=1).argmin()
        clusters.append(Cluster(members, members[nearest], own_scores))
    clusters.sort(key=lambda cluster: _features(cluster.runs)[:, 0].mean())
    return clusters, (weights**2 / ((weights**2).sum() or 1)).tolist()


def run_drive(
    paths: Sequence[Path],
    options: TableOptions,
    step_s: float | None,
    count: int | None,
    left_out: Collection[str],
) -> Results:
    """Sums up the files' runs, and sorts those that are not `left_out` into `count` clusters."""
    notes: list[str] = []
    runs = [run for path in paths for run in _read_runs(path, options, step_s, notes)]
    means, correlations = _means(runs), _correlations(runs)
    document: dict[str, Any] = {**means, "correlation_with_speed": correlations}
    summary: list[Sequence[object]] = [("mean", *means.values())]
    if len(runs) > 2:
        summary.append(("correlation with speed", None, *correlations.values()))
    title = f"Over {len(runs):,} runs" if len(runs) > 1 else "Shares of the time"
    tables = [ResultTable("means", title, ["figure", *_MEANS], summary)]

    for name in set(left_out) - {label for run in runs for label in (run.name, run.route)}:
        raise KerbwatchError(f"--leave-out {name}: no run or route has that name")
    kept = [run for run in runs if run.name not in left_out and run.route not in left_out]
    clusters: list[Cluster] = []
    if count or len(kept) >= _STUDY_CLUSTERS * _RUNS_PER_CLUSTER:
        clusters, document["variance_by_component"] = _cluster_runs(kept, count or _STUDY_CLUSTERS)
        notes.append(
            f"{len(kept):,} of {len(runs):,} runs are clustered (--clusters, --leave-out)."
        )
        rows = [
            (number, len(each.runs), each.representative.name, *_means(each.runs).values())
            for number, each in enumerate(clusters, 1)
        ]
        headings = ["cluster", "runs", "representative", *_MEANS]
        tables.append(ResultTable("clusters", "Clusters, slowest first", headings, rows))
    document["clusters"] = [
        {"representative": each.representative.name, "runs": [run.name for run in each.runs]}
        | _means(each.runs)
        for each in clusters
    ]
    numbers = {id(run): number for number, each in enumerate(clusters, 1) for run in each.runs}
    figures = Run._fields.index("percent")
    lines = [(*run[:figures], *run.percent, numbers.get(id(run))) for run in runs]
    keys = ["run", *Run._fields[1:figures], *_SHARES, "cluster"]
    document["runs"] = [dict(zip(keys, line, strict=True)) for line in lines]
    tables.append(ResultTable("runs", "By run", keys, lines, printed=len(runs) <= 20))
    return Results(
        "Driving modes", document, tables, notes, lambda: _figures(runs, clusters), "runs"
    )


def _means(runs: Sequence[Run]) -> dict[str, float]:
    return dict(zip(_MEANS, _features(runs).mean(axis=0).tolist(), strict=True))


def _correlations(runs: Sequence[Run]) -> dict[str, float | None]:
    speeds, *shares = _features(runs).T
    varied = len(runs) > 2 and np.ptp(speeds) > 1e-9
    return {
        mode: float(np.corrcoef(speeds, share)[0, 1]) if varied and np.ptp(share) > 1e-9 else None
        for mode, share in zip(_MODES, shares, strict=True)
    }


def _figures(runs: Sequence[Run], clusters: Sequence[Cluster]) -> Iterable[Markup]:
    by_speed = sorted(runs, key=lambda run: run.speed_overall_kmh)[:: len(runs) // 200 + 1]
    shares = {mode: [run.percent[at] for run in by_speed] for at, mode in enumerate(_MODES)}
    names = [run.name for run in by_speed]
    yield chart("Modes by run, slowest first", names, shares, ("Run", "% of the time"), bars=True)
    if clusters:
        yield _scatter(clusters)
    for run in ([cluster.representative for cluster in clusters] or runs)[:_PLOTTED_TRACES]:
        if trace := run.trace:
            every = len(trace.seconds) // 20_000 + 1
            minutes = ((trace.seconds[::every] - trace.seconds[0]) / 60).tolist()
            speeds = {"speed": trace.speeds_kmh[::every].tolist()}
            yield chart(f"Speed in {run.name}", minutes, speeds, ("Minutes", "km/h"))


def _scatter(clusters: Sequence[Cluster]) -> Markup:
    from plotly import graph_objects as go

    plot = go.Figure()
    for number, cluster in enumerate(clusters, 1):
        sizes = [16 if run is cluster.representative else 7 for run in cluster.runs]
        plot.add_scatter(
            x=cluster.scores[:, 0],
            y=cluster.scores[:, 1],
            mode="markers",
            name=f"cluster {number}",
            marker={"size": sizes},
            text=[pages.plot_text(run.name) for run in cluster.runs],
        )
    plot.update_layout(xaxis_title="First component", yaxis_title="Second component")
    return pages.figure(plot, "Runs by principal component; representatives are large")
