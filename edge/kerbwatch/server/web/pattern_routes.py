"""A quantity by time of day, by day of the week, and by wind direction."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from kerbwatch.core.averaging import DAY_S, HOUR_S, average, has_capture
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.quantities import channel
from kerbwatch.core.times import iso_time
from kerbwatch.server.store.reader import Period, Reader
from kerbwatch.server.web.context import Edge
from kerbwatch.server.web.queries import Window, WindowOf, station_router

_SECTORS = 16
_CALM_BELOW_MS = 0.5
_BAND_QUANTILES = (0.25, 0.5, 0.75, 0.9)

Quantity = Annotated[
    str, Query(max_length=40, description="A channel, `flow_per_hour` or `speed_kmh`.")
]


class Profile(BaseModel):
    """From the hours that are at least 75 % covered, by local time."""

    start: str
    until: str
    hours: int
    daily: list[float | None] = Field(description="24 means, from midnight.")
    weekly: list[list[float | None]] = Field(description="The same for each day, from Monday.")


class Rose(BaseModel):
    """From records where the series' steps are under an hour, and otherwise from hourly means."""

    samples: int
    calm_percent: float | None = Field(description="Wind under 0.5 m/s, which is in no sector.")
    bounds: list[float] = Field(description="Where each band but the first begins.")
    percent: list[list[float]] = Field(description="By band, then sector clockwise from north.")
    mean: list[float | None] = Field(description="By sector.")


def _mean(name: str, values: Sequence[float]) -> float | None:
    mean = average(values, channel(name).averaging)
    return None if mean is None else round(mean, 3)


def _valid_hours(
    reader: Reader, window: Window, period: Period, *names: str
) -> list[dict[int, float]]:
    means = window.rollups(reader).hourly_means(period, names)
    return [
        {
            start: mean
            for start, (mean, coverage) in means.get(name, {}).items()
            if mean is not None and has_capture(coverage)
        }
        for name in names
    ]


def _profile(reader: Reader, window: Window, name: str) -> Profile:
    period = Period(min(window.period.start, window.period.end - 7 * DAY_S), window.period.end)
    (hours,) = _valid_hours(reader, window, period, name)
    week: list[list[list[float]]] = [[[] for _ in range(24)] for _ in range(7)]
    for start, mean in hours.items():
        local = datetime.fromtimestamp(start, window.zone)
        week[local.weekday()][local.hour].append(mean)
    return Profile(
        start=iso_time(period.start),
        until=iso_time(period.end),
        hours=len(hours),
        daily=[_mean(name, [each for day in week for each in day[hour]]) for hour in range(24)],
        weekly=[[_mean(name, values) for values in day] for day in week],
    )


def _with_wind(reader: Reader, window: Window, name: str) -> Iterator[tuple[float, float, float]]:
    """Each value, with the wind's speed and direction. A calm needs no direction."""
    names = (name, "wind_ms", "wind_deg")
    samples: Iterator[Sequence[float | None]]
    if window.step_s < HOUR_S:
        usable = (each.usable_values() for each in reader.intervals(window.station, window.period))
        samples = ([values.get(each) for each in names] for values in usable)
    else:
        columns = _valid_hours(reader, window, window.period, *names)
        samples = ([column.get(start) for column in columns] for start in columns[0])
    for value, speed_ms, from_deg in samples:
        if value is None or speed_ms is None:
            continue
        if from_deg is not None or speed_ms < _CALM_BELOW_MS:
            yield value, speed_ms, from_deg or 0.0


def _rose(reader: Reader, window: Window, name: str) -> Rose:
    samples = list(_with_wind(reader, window, name))
    ranked = sorted(value for value, _, _ in samples)
    digits = 3 if name.endswith("_db") else 2
    quantiles = [ranked[int(share * len(ranked))] for share in _BAND_QUANTILES if ranked]
    bounds = sorted({float(f"{value:.{digits}g}") for value in quantiles})
    counts = [[0] * _SECTORS for _ in range(len(bounds) + 1)]
    sectors: list[list[float]] = [[] for _ in range(_SECTORS)]
    for value, speed_ms, from_deg in samples:
        if speed_ms >= _CALM_BELOW_MS:
            sector = int(from_deg * _SECTORS / 360 + 0.5) % _SECTORS
            counts[bisect_right(bounds, value)][sector] += 1
            sectors[sector].append(value)
    each_percent = 100 / max(1, len(samples))
    calms = len(samples) - sum(map(len, sectors))
    return Rose(
        samples=len(samples),
        calm_percent=round(calms * each_percent, 2) if samples else None,
        bounds=bounds,
        percent=[[round(count * each_percent, 2) for count in band] for band in counts],
        mean=[_mean(name, values) for values in sectors],
    )


def _scalar(name: str) -> str:
    if channel(name).averaging == "direction":
        raise KerbwatchError(f"{name} is a direction, which has no profile or rose")
    return name


def pattern_routes(edge: Edge) -> APIRouter:
    router = station_router()

    @router.get("/profile")
    def profile(window: WindowOf, of: Quantity) -> Profile:
        """Means by hour of the day and of the week, over the range but at least seven days."""
        with edge.reader() as reader:
            return _profile(reader, window, _scalar(of))

    @router.get("/rose")
    def rose(
        window: WindowOf, of: Annotated[str, Query(max_length=40, description="A channel.")]
    ) -> Rose:
        """How often the wind came from each of 16 sectors, split by the level that it brought."""
        with edge.reader() as reader:
            return _rose(reader, window, _scalar(of))

    return router
