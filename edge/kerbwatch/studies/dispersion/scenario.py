"""The scenario file. Positions are metres east and north of an origin of the user's choice."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from kerbwatch.core.times import DayName
from kerbwatch.studies.dispersion.chemistry import USUAL_PRIMARY_SHARE
from kerbwatch.studies.dispersion.gaussian import Terrain
from kerbwatch.studies.dispersion.pasquill import Sun
from kerbwatch.studies.dispersion.sources import Spread
from kerbwatch.studies.dispersion.weather import Stability

Metres = Annotated[float, Meta(ge=-2e7, le=2e7)]
Height = Annotated[float, Meta(ge=0, le=3000)]
Width = Annotated[float, Meta(ge=0, le=200)]
Amount = Annotated[float, Meta(ge=0, le=1e9)]
Points = Annotated[int, Meta(ge=2, le=1000)]
DayShape = Annotated[list[Amount], Meta(min_length=24, max_length=24)]

# What an hour's weather may hold, in the scenario or in a table.
RANGES = {
    "wind_ms": (0, 100),
    "wind_from_deg": (0, 360),
    "obukhov_m": (-1e30, 1e30),
    "friction_ms": (0.001, 10),
    "solar_w_m2": (-50, 1500),
    "cloud_oktas": (0, 9),
    "mixing_height_m": (10, 10_000),
    "temperature_c": (-90, 60),
}


def weather_problem(name: str, value: float) -> str | None:
    lowest, highest = RANGES[name]
    if name == "obukhov_m" and abs(value) < 0.1:
        return "obukhov_m must be at least 0.1 m from zero; neutral air has a very long one"
    if not lowest <= value <= highest:
        return f"{name} must be from {lowest:g} to {highest:g}, not {value:g}"
    return None


class Weather(Struct, frozen=True):
    """One hour. With `file`, these fill in for columns that the table lacks."""

    file: Path | None = None
    wind_ms: float | None = None
    wind_from_deg: float | None = None
    wind_height_m: Annotated[float, Meta(ge=0.5, le=300)] = 10.0
    roughness_m: Annotated[float, Meta(ge=1e-5, le=5)] = 0.3
    stability: Stability | None = None
    obukhov_m: float | None = None
    friction_ms: float | None = None
    sun: Sun | None = None
    solar_w_m2: float | None = None
    cloud_oktas: float | None = None
    mixing_height_m: float | None = None
    temperature_c: float | None = None

    def __post_init__(self) -> None:
        for name in RANGES:
            value = getattr(self, name)
            if value is not None and (problem := weather_problem(name, value)):
                raise ValueError(problem)
        ways = (self.stability, self.obukhov_m, self.sun, self.solar_w_m2)
        given = sum(way is not None for way in ways)
        if given > 1 or not (given or self.file):
            raise ValueError("give one of stability, obukhov_m, sun and solar_w_m2")
        if self.file is None and None in (self.wind_ms, self.wind_from_deg):
            raise ValueError("give wind_ms and wind_from_deg, or a file of hours")


class Link(Struct, frozen=True):
    start: tuple[Metres, Metres]
    end: tuple[Metres, Metres]
    name: str = ""
    height_m: Height = 0.0
    width_m: Width = 10.0
    g_per_m_s: Amount | None = None
    vehicles_per_hour: Amount | None = None
    g_per_km: Amount | None = None
    by_hour: DayShape | None = None
    traffic_wake: bool = True

    def __post_init__(self) -> None:
        given = [self.g_per_m_s, self.vehicles_per_hour, self.g_per_km]
        if [value is not None for value in given] not in ([1, 0, 0], [0, 1, 1]):
            raise ValueError("give either g_per_m_s, or vehicles_per_hour and g_per_km")
        if self.start == self.end:
            raise ValueError("start and end are the same point")

    @property
    def rate_g_per_m_s(self) -> float:
        return self.g_per_m_s or (self.vehicles_per_hour or 0) * (self.g_per_km or 0) / 3.6e6


class Chimney(Struct, frozen=True):
    position: tuple[Metres, Metres]
    height_m: Height
    g_per_s: Amount
    name: str = ""
    diameter_m: Width = 0.0
    exit_ms: Annotated[float, Meta(ge=0, le=300)] = 0.0
    exit_c: Annotated[float, Meta(ge=-90, le=2000)] | None = None
    by_hour: DayShape | None = None

    def __post_init__(self) -> None:
        if (self.diameter_m or self.exit_ms or self.exit_c) and not self.diameter_m * self.exit_ms:
            raise ValueError("the plume's rise needs both diameter_m and exit_ms")


class Inventory(Struct, frozen=True):
    file: Path
    width_m: Width = 10.0
    height_m: Height = 0.0
    rest_days: tuple[DayName, ...] = ("sat", "sun")


class Grid(Struct, frozen=True):
    x_m: tuple[Metres, Metres] | None = None
    y_m: tuple[Metres, Metres] | None = None
    points: tuple[Points, Points] = (100, 100)
    height_m: Height = 1.5

    def __post_init__(self) -> None:
        if any(span and span[0] >= span[1] for span in (self.x_m, self.y_m)):
            raise ValueError("x_m and y_m each run from the lower value to the higher")


class Origin(Struct, frozen=True):
    latitude: Annotated[float, Meta(ge=-89, le=89)]
    longitude: Annotated[float, Meta(ge=-180, le=180)]


class No2(Struct, frozen=True):
    ozone_ppb: Annotated[float, Meta(ge=0, le=1000)] | None = None
    primary_share: Annotated[float, Meta(ge=0, le=1)] = USUAL_PRIMARY_SHARE
    background_ug_m3: Amount = 0.0


class Scenario(Struct, frozen=True):
    weather: Weather
    format: Literal[1] = 1
    title: str = ""
    pollutant: str | None = None
    background_ug_m3: Amount = 0.0
    spread: Spread = "similarity"
    terrain: Terrain = "rural"
    origin: Origin | None = None
    receptors: list[tuple[Metres, Metres, Height]] = []
    grid: Grid | None = None
    links: list[Link] = []
    stacks: list[Chimney] = []
    inventory: Inventory | None = None
    no2: No2 | None = None

    def __post_init__(self) -> None:
        if not (self.links or self.stacks or self.inventory):
            raise ValueError("nothing emits: add [[links]], [[stacks]] or an [inventory]")
        if not (self.receptors or self.grid):
            raise ValueError("add receptors, above the first [table], or a [grid]")
        if self.no2 and (self.pollutant or "nox").lower() != "nox":
            raise ValueError('[no2] goes with pollutant = "nox"')
        if self.inventory and not self.pollutant:
            raise ValueError('say which of the inventory\'s gases to take, as in pollutant = "nox"')
