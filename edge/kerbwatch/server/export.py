"""Stored readings, traffic and emissions as rows, and those rows as CSV or JSON."""

import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import IO, TextIO

import msgspec

from kerbwatch.core.averaging import has_capture
from kerbwatch.core.config import Site
from kerbwatch.core.flags import NOT_CHANNELS
from kerbwatch.core.quantities import channel, channel_order
from kerbwatch.core.times import iso_time
from kerbwatch.core.units import convert
from kerbwatch.core.vehicles import VEHICLE_CLASSES
from kerbwatch.files.spreadsheets import write_csv
from kerbwatch.models.intervals.model import Interval
from kerbwatch.models.intervals.summary import Summary, regroup
from kerbwatch.models.traffic.classify import (
    DIRECTIONS,
    Traffic,
    classify_vehicle,
    mean_speed_kmh,
    total_count,
)

Row = dict[str, object]
_Flags = Mapping[str, Iterable[str]]
_NOT_OF_READINGS = NOT_CHANNELS - {"time"}  # a doubtful time bears on readings too


class Kind(StrEnum):
    readings = "readings"
    traffic = "traffic"
    emissions = "emissions"
    vehicles = "vehicles"


@dataclass(frozen=True)
class Request:
    """`split` gives a row per direction for traffic, and per class for emissions."""

    kind: Kind
    every_s: int | None = None
    split: bool = False
    raw: bool = False


def station_rows(
    request: Request, station: str, site: Site, intervals: Iterable[Interval]
) -> Iterator[Row]:
    if request.every_s is None:
        for interval in intervals:
            time = None if interval.start is None else iso_time(interval.start)
            for row in _record_rows(request, interval):
                yield {"time": time, "station": station, **row}
    else:
        for summary in regroup(map(Summary.of, intervals), request.every_s):
            for row in summary_rows(request, summary, site, request.every_s):
                yield {"time": iso_time(summary.start), "station": station, **row}


def _record_rows(request: Request, interval: Interval) -> Iterator[Row]:
    record = interval.record
    if request.kind is Kind.vehicles:
        yield from _vehicle_rows(interval)
        return
    identity = {"seconds": record.seconds, "log": interval.log, "seq": record.seq}
    if request.kind is Kind.readings:
        # A dead sensor has flags and no value; it keeps its column.
        silent = dict.fromkeys(interval.flags.keys() - NOT_CHANNELS)
        raw = record.raw if request.raw else {}
        flags = _reading_flags(interval.flags)
        row: Row = {**raw, **silent, **interval.values, "flags": flags, **identity}
        if calibrations := interval.calibrations():
            row["calibrations"] = ";".join(map(":".join, sorted(calibrations.items())))
        yield row
        return
    for row in _counted_rows(request, Summary.of(interval), interval.traffic, record.seconds):
        yield row | identity


def summary_rows(request: Request, summary: Summary, site: Site, span_s: int) -> Iterator[Row]:
    if request.kind is Kind.readings:
        row: Row = {"flags": _reading_flags(summary.flags), "seconds": summary.seconds}
        for name, summed in summary.channels.items():
            row[name] = summary.mean(name)
            row[f"{name}_coverage"] = _share(summed.seconds, span_s)
        yield row
        return
    for row in _counted_rows(request, summary, summary.traffic(site.speed_limit_kmh), span_s):
        yield row | {"seconds": summary.seconds}


def _counted_rows(
    request: Request, summary: Summary, traffic: Traffic | None, span_s: int
) -> Iterator[Row]:
    if traffic is None:
        rows: Iterable[Row] = [{}]
    elif request.kind is Kind.emissions:
        rows = _emission_rows(summary, traffic, request.split)
    elif request.split:
        rows = [_direction_row(traffic, direction) for direction in DIRECTIONS]
    else:
        rows = [_traffic_row(traffic)]
    flags = [*summary.flags.get("vehicles", ())]
    if request.kind is Kind.emissions:
        flags += summary.flags.get("emissions", ())
    counted_seconds = traffic.counted_seconds if traffic else 0
    for row in rows:
        yield row | {
            "counted_seconds": counted_seconds,
            "coverage": _share(counted_seconds, span_s),
            "flags": ";".join(flags if traffic else ["not_counted", *flags]),
        }


def _counts(traffic: Traffic, direction: int | None) -> Row:
    tallies = traffic.select(direction)
    counts = dict.fromkeys(VEHICLE_CLASSES, 0)
    for tally in tallies:
        counts[tally.vehicle_class] += tally.count
    return {
        **counts,
        "total": total_count(tallies),
        "flow_per_hour": traffic.per_hour(total_count(tallies)),
        "speed_kmh": mean_speed_kmh(tallies),
    }


def _direction_row(traffic: Traffic, direction: int) -> Row:
    state = traffic.states[direction]
    return {"direction": direction, **_counts(traffic, direction), "state": state}


def _traffic_row(traffic: Traffic) -> Row:
    row = _counts(traffic, None)
    for direction in DIRECTIONS:
        tallies = traffic.select(direction)
        row[f"direction_{direction}"] = total_count(tallies)
        row[f"speed_{direction}_kmh"] = mean_speed_kmh(tallies)
        row[f"state_{direction}"] = traffic.states[direction]
    return row


def _emission_rows(summary: Summary, traffic: Traffic, by_class: bool) -> Iterator[Row]:
    groups: list[tuple[Row, dict[str, float]]] = [({}, summary.total_grams)]
    if by_class:
        present = [name for name in VEHICLE_CLASSES if name in summary.grams]
        groups = [({"class": name}, summary.grams[name]) for name in present]
    for row, grams in groups:
        for pollutant, amount in grams.items():
            row[f"{pollutant}_g"] = amount
            row[f"{pollutant}_g_per_hour"] = traffic.per_hour(amount)
        yield row | {"factors": ";".join(summary.factors)}


def _vehicle_rows(interval: Interval) -> Iterator[Row]:
    lengths = interval.provenance.class_lengths_m
    for vehicle in interval.record.vehicles or ():
        yield {
            "time": None if interval.start is None else iso_time(interval.start + vehicle.offset_s),
            "direction": vehicle.direction,
            "label": vehicle.label,
            "class": classify_vehicle(vehicle.label, vehicle.length_m, lengths),
            "speed_kmh": vehicle.speed_kmh,
            "length_m": vehicle.length_m,
        }


def _reading_flags(flags: _Flags) -> str:
    return ";".join(
        f"{name}:{flag}"
        for name in sorted(flags)
        if name not in _NOT_OF_READINGS
        for flag in flags[name]
    )


def _share(seconds: float, span_s: int) -> float:
    return round(min(1.0, seconds / span_s), 4)


def openair_rows(rows: Iterable[Row]) -> Iterator[Row]:
    """Takes rows of mean readings."""
    for row in rows:
        out: Row = {"date": str(row["time"]).replace("T", " ").rstrip("Z"), "site": row["station"]}
        for name, value in row.items():
            coverage = row.get(f"{name}_coverage")
            if not isinstance(coverage, float):
                continue
            # openair has no column for coverage, so a mean with too little must be left out.
            mean = value if isinstance(value, float) and has_capture(coverage) else None
            about = channel(name)
            if about.openair and mean is not None:
                mean = convert(mean, about.unit, about.openair.unit, gas=about.name)
            out[about.openair.column if about.openair else name] = mean
        yield out


_LAST_COLUMNS = (
    "counted_seconds", "coverage", "factors", "calibrations", "flags", "seconds", "log", "seq",
)  # fmt: skip
# Present even where no row fills them, so that a dead counter leaves empty cells.
_CERTAIN_COLUMNS = {
    Kind.traffic: (*VEHICLE_CLASSES, "total"),
    Kind.vehicles: ("direction", "label", "class", "speed_kmh", "length_m"),
}


def _columns(request: Request, seen: Collection[str]) -> list[str]:
    if "date" in seen:  # openair's layout
        return list(seen)
    first = ["time", "station"]
    if request.split:
        first.append("direction" if request.kind is Kind.traffic else "class")
    names = dict.fromkeys([*_CERTAIN_COLUMNS.get(request.kind, ()), *seen])
    middle = [name for name in names if name not in (*first, *_LAST_COLUMNS)]
    if request.kind is Kind.readings:
        middle.sort(
            key=lambda name: (
                name.endswith("_coverage"),
                channel_order(name.removesuffix("_coverage")),
            )
        )
    elif request.kind is Kind.emissions:
        middle.sort(key=lambda name: name.endswith("_per_hour"))
    return [*first, *middle, *(name for name in _LAST_COLUMNS if name in names)]


def write_table(out: TextIO, request: Request, rows: Iterable[Row]) -> int:
    """Writes CSV and returns the number of rows.

    The columns are known only after the last row, so rows wait on disk, not in memory.
    """
    seen: dict[str, object] = {}
    count = 0
    with tempfile.TemporaryFile() as spool:
        for row in rows:
            seen.update(row)
            packed = msgspec.msgpack.encode(row)
            spool.write(len(packed).to_bytes(4) + packed)
            count += 1
        spool.seek(0)
        columns = _columns(request, seen)
        write_csv(out, columns, ([row.get(name) for name in columns] for row in _unspool(spool)))
    return count


def _unspool(spool: IO[bytes]) -> Iterator[Row]:
    while size := spool.read(4):
        yield msgspec.msgpack.decode(spool.read(int.from_bytes(size)))


def write_json(out: TextIO, rows: Iterable[Row]) -> int:
    """Writes one array of objects, and returns the number of rows."""
    count = 0
    out.write("[")
    for count, row in enumerate(rows, start=1):
        out.write(("\n" if count == 1 else ",\n") + msgspec.json.encode(row).decode())
    out.write("]\n")
    return count
