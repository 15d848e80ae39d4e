"""The routes for the fleet, and for each station as it stands now."""

import time
from typing import Annotated, Any, Literal

import msgspec
from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from kerbwatch.core.config import Config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.flags import usable
from kerbwatch.core.quantities import channel, channel_order
from kerbwatch.core.times import iso_time
from kerbwatch.models.calibration.state import SensorState
from kerbwatch.models.intervals.model import Interval
from kerbwatch.models.traffic.classify import mean_speed_kmh, total_count
from kerbwatch.server.standing import LimitNow, limits_now, standard_named
from kerbwatch.server.store.calibrations import sensor_states
from kerbwatch.server.store.stations import StationStatistics, station_statistics
from kerbwatch.server.web.catalogue import NOT_CHANNELS, ChannelName, channel_name
from kerbwatch.server.web.context import Edge, Refusal, StationName
from kerbwatch.server.web.fleet import Fleet, FleetOut, FleetRow

_CALIBRATED_UNITS = ("ppb", "ppm", "ugm3", "db")  # gases, particles and noise


class LatestTraffic(BaseModel):
    total: int
    counted_seconds: float
    flow_per_hour: float | None
    speed_kmh: float | None
    states: list[str | None]


class Latest(BaseModel):
    """The newest record. `traffic` and `emissions_g` are null where nothing was counted."""

    time: str
    seconds: int
    values: dict[str, float]
    flags: dict[str, list[str]]
    excluded: list[str] = Field(description="Channels whose flags keep them out of means.")
    channels: dict[str, ChannelName]
    traffic: LatestTraffic | None
    emissions_g: dict[str, float] | None
    factors: str


class Station(BaseModel):
    station: str
    configured: bool
    title: str
    timezone: str
    last_seen: str | None
    status: dict[str, Any] | None = Field(description="Its latest status message, as sent.")
    records: int
    undated: int
    set_aside: int
    missing: int = Field(description="Records that left its log and never reached this edge.")
    latest: Latest | None


class Visit(BaseModel):
    code: str
    text: str


class Sensor(BaseModel):
    channel: str
    serial: str
    state: Literal["calibrated", "factory"]
    needs_calibration: bool = Field(description="Whether its factory figures deserve a caveat.")
    method: str | None
    by: str | None
    made: str | None
    due: str | None
    visit: list[Visit] = Field(description="Why a technician should come; usually empty.")


class StationDetail(Station):
    notes: str
    speed_limit_kmh: float
    road_length_km: float
    road_bearing_deg: float | None
    standard: str = Field(description="Its title, or why it cannot be read.")
    limits: list[LimitNow]
    sensors: list[Sensor]
    standing: FleetRow


def _describe_station(
    config: Config, statistics: StationStatistics, latest: Interval | None
) -> Station:
    site = config.site(statistics.name)
    return Station(
        station=statistics.name,
        configured=statistics.name in config.stations,
        title=site.title,
        timezone=site.timezone,
        last_seen=None if statistics.last_seen is None else iso_time(statistics.last_seen),
        status=statistics.status,
        records=statistics.records,
        undated=statistics.undated,
        set_aside=statistics.set_aside,
        missing=statistics.missing,
        latest=_describe_interval(latest) if latest else None,
    )


def _describe_interval(interval: Interval) -> Latest:
    names = sorted({*interval.values, *interval.flags} - NOT_CHANNELS, key=channel_order)
    counted = None
    if traffic := interval.traffic:
        counted = LatestTraffic(
            total=total_count(traffic.tallies),
            counted_seconds=traffic.counted_seconds,
            flow_per_hour=traffic.per_hour(total_count(traffic.tallies)),
            speed_kmh=mean_speed_kmh(traffic.tallies),
            states=list(traffic.states),
        )
    return Latest(
        time=iso_time(interval.start or 0),
        seconds=interval.record.seconds,
        values=interval.values,
        flags=interval.flags,
        excluded=[name for name in names if not usable(interval.flags.get(name, ()))],
        channels={name: channel_name(name) for name in names},
        traffic=counted,
        emissions_g=interval.total_grams() if traffic else None,
        factors=interval.provenance.factors,
    )


def _describe_sensor(state: SensorState) -> Sensor:
    shown = {
        "made": state.made and iso_time(state.made),
        "due": state.due and iso_time(state.due),
        "needs_calibration": channel(state.channel).unit in _CALIBRATED_UNITS,
    }
    return Sensor.model_validate(msgspec.to_builtins(state) | shown)


def _detail(edge: Edge, fleet: Fleet, station: str) -> StationDetail:
    config, now = edge.config, int(time.time())
    site = config.site(station)
    with edge.reader() as reader:
        latest = reader.latest(station)
        [own] = [each for each in station_statistics(reader.db, [station]) if each.name == station]
        described = _describe_station(config, own, latest)
        names = list(described.latest.channels) if described.latest else []
        try:
            standard = standard_named(site.standard)
            title, limits = standard.title, limits_now(reader, station, site, standard, names, now)
        except KerbwatchError as error:
            title, limits = str(error), []
        states = sensor_states(reader.db, latest, now) if latest else []
        return StationDetail(
            **dict(described),
            notes=site.notes,
            speed_limit_kmh=site.speed_limit_kmh,
            road_length_km=site.road_length_km,
            road_bearing_deg=site.road_bearing_deg,
            standard=title,
            limits=limits,
            sensors=[_describe_sensor(state) for state in states],
            standing=fleet.rows(reader, [station])[0],
        )


def station_routes(edge: Edge) -> APIRouter:
    router = APIRouter(prefix="/api")
    fleet = Fleet(edge.config)

    @router.get("/stations")
    def stations() -> list[Station]:
        """Every station, with its statistics and its latest record."""
        with edge.reader() as reader:
            return [
                _describe_station(edge.config, statistics, reader.latest(statistics.name))
                for statistics in station_statistics(reader.db, edge.config.stations)
            ]

    @router.get("/stations/{station}", responses={404: {"model": Refusal}})
    def station(station: StationName) -> StationDetail:
        """One station, with its limits and the state of its sensors."""
        return _detail(edge, fleet, station)

    @router.get("/fleet", operation_id="fleet")
    def worst_first(
        station: Annotated[
            list[str] | None, Query(max_length=100, description="Only these; may be repeated.")
        ] = None,
    ) -> FleetOut:
        """Each station's state, index and open alerts, worst first."""
        with edge.reader() as reader:
            return FleetOut(time=iso_time(time.time()), stations=fleet.rows(reader, station))

    return router
