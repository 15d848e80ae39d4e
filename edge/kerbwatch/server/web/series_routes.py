"""A station's readings, traffic and emissions over time, in columns ready to draw."""

import time
from collections.abc import Iterable
from datetime import datetime

from fastapi import APIRouter
from pydantic import BaseModel, Field

from kerbwatch.core.averaging import DAY_S, HOUR_S
from kerbwatch.core.quantities import channel, channel_order
from kerbwatch.core.times import iso_time
from kerbwatch.core.units import symbol
from kerbwatch.core.vehicles import VEHICLE_CLASSES
from kerbwatch.models.intervals.summary import Summary
from kerbwatch.models.traffic.classify import DIRECTIONS, mean_speed_kmh
from kerbwatch.server.store.reader import Reader
from kerbwatch.server.web.context import Edge
from kerbwatch.server.web.queries import StationName, Window, WindowOf, station_router
from kerbwatch.server.web.stations import NOT_CHANNELS

_UNDER_WAY_S = 90  # a minute's record comes a little after its end

Column = list[float | None]
Flags = dict[int, list[str]]
_Excluded = dict[str, dict[int, float]]


class ChannelSeries(BaseModel):
    label: str
    unit: str
    mean: Column = Field(description="Of usable values: by energy for dB, by vector for wind.")
    coverage: list[float]
    flags: Flags = Field(description="By the step's position, for steps that have any.")
    excluded: dict[int, float] = Field(
        description="The highest value that a flag kept out of the mean; for steps under an hour."
    )


class DirectionSeries(BaseModel):
    flow_per_hour: dict[str, Column] = Field(description="By vehicle class.")
    speed_kmh: Column
    state: list[str | None]


class TrafficSeries(BaseModel):
    coverage: list[float]
    flags: Flags
    directions: list[DirectionSeries]


class EmissionSeries(BaseModel):
    g_per_hour: dict[str, dict[str, Column]] = Field(description="By pollutant, then class.")
    factors: list[str]
    flags: list[str]


class Series(BaseModel):
    """Every column has one entry a step. Null is a gap, never a zero."""

    step_s: int
    time: list[str] = Field(description="Each step's start, in local time with its UTC offset.")
    until: str
    coverage: list[float] = Field(description="The share of each step, so far, that has records.")
    channels: dict[str, ChannelSeries]
    traffic: TrafficSeries
    emissions: EmissionSeries


def _short(value: float | None) -> float | None:
    return None if value is None else round(value, 2 if abs(value) >= 1 else 6)


def _summaries(reader: Reader, window: Window) -> tuple[list[Summary], _Excluded]:
    excluded: _Excluded = {}
    starts = window.edges[:-1]
    if window.step_s >= HOUR_S:
        rollups = window.rollups(reader)
        read = rollups.days if window.step_s == DAY_S else rollups.hours
        found = {summary.start: summary for summary in read(window.period)}
        return [found.get(start) or Summary(start) for start in starts], excluded
    steps = [Summary(start) for start in starts]
    for interval in reader.intervals(window.station, window.period):
        position = ((interval.start or 0) - starts[0]) // window.step_s
        steps[position].add(Summary.of(interval))
        if interval.flags:
            for name in interval.values.keys() - interval.usable_values().keys():
                own, value = excluded.setdefault(name, {}), interval.values[name]
                own[position] = max(value, own.get(position, value))
    return steps, excluded


def _flags(steps: list[Summary], name: str) -> Flags:
    return {at: list(step.flags[name]) for at, step in enumerate(steps) if name in step.flags}


def _coverage(seconds: Iterable[float], spans_s: list[int]) -> list[float]:
    pairs = zip(seconds, spans_s, strict=True)
    return [1.0 if part >= span else round(part / span, 3) for part, span in pairs]


def _zeros_where_counted(steps: list[Summary]) -> Column:
    return [0.0 if step.counted_seconds else None for step in steps]


def _directions(steps: list[Summary], speed_limit_kmh: float) -> list[DirectionSeries]:
    zeros = _zeros_where_counted(steps)
    traffic = [step.traffic(speed_limit_kmh) if step.counted_seconds else None for step in steps]
    found = []
    for direction in DIRECTIONS:
        flows: dict[str, Column] = {}
        speeds: Column = [None] * len(steps)
        for position, counted in enumerate(traffic):
            if counted:
                tallies = counted.select(direction)
                speeds[position] = _short(mean_speed_kmh(tallies))
                for tally in tallies:
                    if tally.vehicle_class not in flows:
                        flows[tally.vehicle_class] = zeros.copy()
                    flows[tally.vehicle_class][position] = _short(counted.per_hour(tally.count))
        found.append(
            DirectionSeries(
                flow_per_hour={name: flows[name] for name in VEHICLE_CLASSES if name in flows},
                speed_kmh=speeds,
                state=[counted.states[direction] if counted else None for counted in traffic],
            )
        )
    return found


def _emissions(steps: list[Summary], wanted: str | None) -> EmissionSeries:
    zeros = _zeros_where_counted(steps)
    rates: dict[str, dict[str, Column]] = {name: {} for step in steps for name in step.total_grams}
    for pollutant in rates.keys() & {wanted} if wanted else rates:
        columns = rates[pollutant]
        for position, step in enumerate(steps):
            for vehicle_class, grams in step.grams.items():
                if step.counted_seconds and pollutant in grams:
                    if vehicle_class not in columns:
                        columns[vehicle_class] = zeros.copy()
                    rate = grams[pollutant] * HOUR_S / step.counted_seconds
                    columns[vehicle_class][position] = _short(rate)
    return EmissionSeries(
        g_per_hour=rates,
        factors=sorted({version for step in steps for version in step.factors}),
        flags=sorted({flag for step in steps for flag in step.flags.get("emissions", ())}),
    )


def _series(
    reader: Reader, window: Window, speed_limit_kmh: float, pollutant: str | None
) -> Series:
    steps, excluded = _summaries(reader, window)
    now = int(time.time())
    # The running step is judged by the part of it that has passed.
    spans_s = [
        max(60, now - _UNDER_WAY_S - start) if start <= now < end else end - start
        for start, end in window.steps
    ]
    names = {name for step in steps for name in (*step.channels, *step.flags)} - NOT_CHANNELS
    return Series(
        step_s=window.step_s,
        time=[datetime.fromtimestamp(step.start, window.zone).isoformat() for step in steps],
        until=iso_time(window.period.end),
        coverage=_coverage((step.seconds for step in steps), spans_s),
        channels={
            name: ChannelSeries(
                label=channel(name).label,
                unit=symbol(channel(name).unit),
                mean=[_short(step.mean(name)) for step in steps],
                coverage=_coverage(
                    (own.seconds if (own := step.channels.get(name)) else 0 for step in steps),
                    spans_s,
                ),
                flags=_flags(steps, name),
                excluded=excluded.get(name, {}),
            )
            for name in sorted(names, key=channel_order)
        },
        traffic=TrafficSeries(
            coverage=_coverage((step.counted_seconds or 0 for step in steps), spans_s),
            flags=_flags(steps, "vehicles"),
            directions=_directions(steps, speed_limit_kmh),
        ),
        emissions=_emissions(steps, pollutant),
    )


def series_routes(edge: Edge) -> APIRouter:
    router = station_router()

    @router.get("/series")
    def series(station: StationName, window: WindowOf, pollutant: str | None = None) -> Series:
        """Everything over time. With `pollutant`, the others' emissions are left empty."""
        with edge.reader() as reader:
            return _series(reader, window, edge.config.site(station).speed_limit_kmh, pollutant)

    return router
