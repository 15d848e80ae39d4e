"""The fleet, and each station as it stands now."""

import time
from typing import Annotated, Literal

import msgspec
from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import iso_time
from kerbwatch.server.store.calibrations import sensor_states
from kerbwatch.server.web.context import Edge
from kerbwatch.server.web.fleet import Fleet, FleetRow
from kerbwatch.server.web.queries import Refusal, StationName
from kerbwatch.server.web.standing import LimitNow, limits_now, standard_named
from kerbwatch.server.web.stations import Station, all_accounts, describe_station


class FleetOut(BaseModel):
    time: str = Field(description="The edge's clock.")
    stations: list[FleetRow]


class Visit(BaseModel):
    code: str
    text: str


class Sensor(BaseModel):
    channel: str
    serial: str
    state: Literal["calibrated", "factory"]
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


def _detail(edge: Edge, fleet: Fleet, station: str) -> StationDetail:
    config, now = edge.config, int(time.time())
    site = config.site(station)
    with edge.reader() as reader:
        latest = reader.latest(station)
        described = describe_station(config, all_accounts(config, reader)[station], latest)
        names = list(described.latest.channels) if described.latest else []
        try:
            standard = standard_named(site.standard)
            title, limits = standard.title, limits_now(reader, station, site, standard, names, now)
        except KerbwatchError as error:
            title, limits = str(error), []
        sensors = [
            Sensor.model_validate(
                msgspec.to_builtins(state)
                | {"made": state.made and iso_time(state.made)}
                | {"due": state.due and iso_time(state.due)}
            )
            for state in (sensor_states(reader.db, latest, now) if latest else [])
        ]
        return StationDetail(
            **dict(described),
            notes=site.notes,
            speed_limit_kmh=site.speed_limit_kmh,
            road_length_km=site.road_length_km,
            road_bearing_deg=site.road_bearing_deg,
            standard=title,
            limits=limits,
            sensors=sensors,
            standing=fleet.rows(reader, [station])[0],
        )


def station_routes(edge: Edge) -> APIRouter:
    router = APIRouter(prefix="/api")
    fleet = Fleet(edge.config)

    @router.get("/stations")
    def stations() -> list[Station]:
        """Every station, with its books and its latest record."""
        with edge.reader() as reader:
            return [
                describe_station(edge.config, account, reader.latest(name))
                for name, account in all_accounts(edge.config, reader).items()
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
