"""Reads a scenario file, with the weather table and the inventory that it names, into a case.

Positions are metres east and north of an origin of the user's choice.
"""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, tzinfo
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, cast

import msgspec
import numpy as np
from msgspec import Meta, Struct

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import DayName, day_numbers
from kerbwatch.files.tables import NO_OPTIONS, Table, TableOptions, read_table, read_times
from kerbwatch.files.toml_files import read_toml, suggestion
from kerbwatch.files.user_files import read_json
from kerbwatch.studies.columns import find_quantity, first_few, refuse_repeated_times
from kerbwatch.studies.dispersion.model import Amount, Case, Hour, Mesh, No2
from kerbwatch.studies.dispersion.plume import Terrain
from kerbwatch.studies.dispersion.sources import Curves, Road, Source, Spread, Stack, StackRelease
from kerbwatch.studies.dispersion.weather import (
    CALM_MS,
    Stability,
    Sun,
    class_at,
    describe_air,
    pasquill_class,
    sun_from_radiation,
)
from kerbwatch.studies.geography import Plane

Metres = Annotated[float, Meta(ge=-2e7, le=2e7)]
Height = Annotated[float, Meta(ge=0, le=3000)]
Width = Annotated[float, Meta(ge=0, le=200)]
Points = Annotated[int, Meta(ge=2, le=1000)]
DayShape = Annotated[list[Amount], Meta(min_length=24, max_length=24)]

# What an hour's weather may hold, in the scenario or in a table.
_RANGES = {
    "wind_ms": (0, 100),
    "wind_from_deg": (0, 360),
    "obukhov_m": (-1e30, 1e30),
    "friction_ms": (0.001, 10),
    "solar_w_m2": (-50, 1500),
    "cloud_oktas": (0, 9),
    "mixing_height_m": (10, 10_000),
    "temperature_c": (-90, 60),
}

DEFAULT_CLOUD_OKTAS = 4.0
# Each column's quantity for --column and --unit, its unit, and its other headers.
_COLUMNS = {
    "wind_ms": ("wind_speed", "ms"),
    "wind_from_deg": ("wind_direction", "deg", "wind_from_deg"),
    "temperature_c": ("temperature", "c"),
    "ozone_ppb": ("o3", "ppb"),
    "mixing_height_m": ("mixing_height", "m", "blh"),
    "obukhov_m": ("obukhov", "m", "obukhov_length", "L"),
    "friction_ms": ("friction", "ms", "friction_velocity", "ustar"),
    "solar_w_m2": ("solar", None, "solar_w_m2", "solar_radiation", "global_radiation"),
    "cloud_oktas": ("cloud", None, "cloud_oktas", "cl"),
}

_MAX_BYTES = 200 * 2**20
_Line = Annotated[list[Annotated[list[float], Meta(min_length=2)]], Meta(min_length=2)]

_MODEL_RANGE_M = 10_000


def _weather_problem(name: str, value: float) -> str | None:
    lowest, highest = _RANGES[name]
    if name == "obukhov_m" and abs(value) < 0.1:
        return "obukhov_m must be at least 0.1 m from zero; neutral air has a very long one"
    if not lowest <= value <= highest:
        return f"{name} must be from {lowest:g} to {highest:g}, not {value:g}"
    return None


class Weather(Struct, frozen=True):
    """One hour's weather. With `file`, these values fill in for columns that the table lacks."""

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
        for name in _RANGES:
            value = getattr(self, name)
            if value is not None and (problem := _weather_problem(name, value)):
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
        return self.g_per_m_s or (self.vehicles_per_hour or 0) * (self.g_per_km or 0) / (
            1000 * HOUR_S
        )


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


def _stated_hour(weather: Weather) -> Hour:
    hour = _hour(weather, {}, None, None, None)
    assert hour is not None, "Weather checks that a single hour is complete"
    return hour


def _read_hours(
    path: Path, weather: Weather, plane: Plane | None, options: TableOptions, notes: list[str]
) -> tuple[list[Hour], tzinfo]:
    """The hours that are complete, and the zone of their clock."""
    table = read_table(path, options)
    times = read_times(table)
    refuse_repeated_times(table, times, "choose rows with --where")
    if times.step_s and times.step_s > 6 * HOUR_S:
        raise table.error("its rows are more than 6 hours apart; the model needs hourly weather")
    columns = _columns(table)
    classes = _classes(table)
    hours = []
    for row in np.argsort(times.start).tolist():
        values = {name: float(v[row]) for name, v in columns.items() if not math.isnan(v[row])}
        for name in values.keys() & _RANGES.keys():
            if problem := _weather_problem(name, values[name]):
                raise table.error(f"{problem}; if it means no value, give --missing", row)
        if hour := _hour(weather, values, classes[row], float(times.start[row]), plane):
            hours.append(hour)
    if not hours:
        raise table.error(
            f"no row has wind speed, direction and stability, among {table.listed_headers()}. "
            "Stability comes from a column (stability, obukhov or solar), or from the sun if "
            "the scenario has an [origin]"
        )
    if len(hours) < len(table):
        table.note(f"left out {len(table) - len(hours):,} rows that lack wind or stability")
    stated = weather.stability or weather.obukhov_m or weather.cloud_oktas is not None
    if not (stated or any(classes) or {"obukhov_m", "cloud_oktas"} & columns.keys()):
        table.note(f"nothing gives the cloud, so it is taken as {DEFAULT_CLOUD_OKTAS:g} oktas")
    notes += table.notes
    return hours, times.zone


def _columns(table: Table) -> dict[str, Floats]:
    columns = {}
    for key, (name, unit, *headers) in _COLUMNS.items():
        found = find_quantity(table, str(name), unit, *map(str, headers))
        if found is not None:
            columns[key] = found
    return columns


def _classes(table: Table) -> list[Stability | None]:
    column = table.find("stability", "stability_class", "pasquill")
    if column is None:
        return [None] * len(table)
    cells = ["" if table.is_missing(cell) else cell.upper() for cell in table.text(column)]
    for row, cell in enumerate(cells):
        if cell not in ("", *"ABCDEF"):
            raise table.error(f"{cell!r} is not a class from A to F", row, column)
    return [cast(Stability, cell) if cell else None for cell in cells]


def _hour(
    weather: Weather,
    measured: Mapping[str, float],
    given_class: Stability | None,
    start: float | None,
    plane: Plane | None,
) -> Hour | None:
    values = {name: value for name in _RANGES if (value := getattr(weather, name)) is not None}
    values |= measured
    wind_ms = values.get("wind_ms")
    if wind_ms is None or (wind_ms >= CALM_MS and "wind_from_deg" not in values):
        return None
    stability = measured.get("obukhov_m") or given_class or weather.obukhov_m or weather.stability
    cloud_oktas = values.get("cloud_oktas", DEFAULT_CLOUD_OKTAS)
    sun = sun_from_radiation(values["solar_w_m2"]) if "solar_w_m2" in values else weather.sun
    if not stability and sun:
        stability = pasquill_class(wind_ms, sun, cloud_oktas)
    if not stability and plane and start is not None:
        stability = class_at(
            start + HOUR_S / 2, plane.latitude, plane.longitude, wind_ms, cloud_oktas
        )
    if not stability:
        return None
    air = describe_air(
        wind_ms,
        weather.wind_height_m,
        weather.roughness_m,
        stability,
        values.get("friction_ms"),
        values.get("mixing_height_m"),
        values.get("temperature_c"),
    )
    return Hour(air, values.get("wind_from_deg", 0.0), start, values.get("ozone_ppb"))


class _Stamp(Struct):
    format: Literal[1]


class _Properties(Struct):
    link: str
    g_per_km_h: dict[str, dict[str, DayShape]]


class _Geometry(Struct):
    type: str
    coordinates: Any = None


class _Feature(Struct):
    geometry: _Geometry | None
    properties: _Properties


class _Collection(Struct):
    kerbwatch: _Stamp
    features: list[_Feature]


class InventoryRoads:
    def __init__(self, path: Path, notes: list[str]) -> None:
        self._path = path
        self._lines: list[tuple[_Properties, Floats]] = []
        unplaced = []
        what = "as `kerbwatch inventory --geojson` writes it"
        for feature in read_json(path, _Collection, _MAX_BYTES, what).features:
            if feature.geometry and feature.geometry.type == "LineString":
                try:
                    line = msgspec.convert(feature.geometry.coordinates, _Line)
                except msgspec.ValidationError as error:
                    raise KerbwatchError(f"{path}: not {what}: {error}") from None
                self._lines.append((feature.properties, np.array([at[:2] for at in line])))
            else:
                unplaced.append(feature.properties.link)
        if not self._lines:
            raise KerbwatchError(f"{path}: no link has a line; give the links their coordinates")
        if unplaced:
            named = first_few(unplaced, 10)
            notes.append(f"left out {len(unplaced)} links that have no line on the map: {named}")

    def centre(self) -> Plane:
        first = Plane(*self._lines[0][1][0, ::-1].tolist())
        metres = first.to_metres(np.vstack([line for _, line in self._lines]))
        return Plane(*first.to_degrees(metres.mean(axis=0))[::-1].tolist())

    def roads(
        self, settings: Inventory, pollutant: str, plane: Plane, clocks: Sequence[datetime]
    ) -> list[Road]:
        """The links as straight roads. With no `clocks`, each emits its mean for the year."""
        rest_days = day_numbers(settings.rest_days)
        hours = np.array([clock.hour for clock in clocks], int)
        resting = np.array([clock.weekday() in rest_days for clock in clocks], bool)
        roads = []
        for link, line in self._lines:
            usual = link.g_per_km_h.get("average", {})
            if pollutant not in usual:
                raise KerbwatchError(
                    f"{self._path}: link {link.link} has no {pollutant!r}; "
                    + suggestion(pollutant, usual)
                )
            working, rest = (
                np.array(link.g_per_km_h.get(day, {}).get(pollutant, usual[pollutant]))
                for day in ("weekday", "weekend")
            )
            by_hour = np.where(resting, rest[hours], working[hours])
            rates = (by_hour if clocks else np.mean(usual[pollutant], keepdims=True)) / (
                1000 * HOUR_S
            )
            roads += [
                Road(link.link, start, end, settings.width_m, settings.height_m, True, rates)
                for start, end in pairwise((x, y) for x, y in plane.to_metres(line).tolist())
                if start != end
            ]
        return roads


def load_case(path: Path, options: TableOptions = NO_OPTIONS) -> Case:
    scenario = read_toml(path, Scenario)
    notes: list[str] = []
    pollutant = (scenario.pollutant or ("nox" if scenario.no2 else "")).lower()
    origin = scenario.origin
    plane = Plane(origin.latitude, origin.longitude) if origin else None
    inventory = None
    if scenario.inventory:
        inventory = InventoryRoads(path.parent / scenario.inventory.file, notes)
        if plane is None:
            plane = inventory.centre()
            notes.append(f"x and y count from {plane.latitude:.6f}, {plane.longitude:.6f} [origin]")
    weather = scenario.weather
    clocks: list[datetime] = []
    if weather.file:
        hours, zone = _read_hours(path.parent / weather.file, weather, plane, options, notes)
        clocks = [datetime.fromtimestamp(hour.start or 0, zone) for hour in hours]
    else:
        hours = [_stated_hour(weather)]
    sources = _sources(scenario, clocks)
    if inventory and scenario.inventory and plane:
        sources += inventory.roads(scenario.inventory, pollutant, plane, clocks)
    receptors = np.array(scenario.receptors, float).reshape(-1, 3)
    corners = np.array([corner for source in sources for corner in source.corners])
    beyond = np.maximum(corners.min(0) - receptors[:, :2], receptors[:, :2] - corners.max(0))
    if (beyond > _MODEL_RANGE_M).any():
        notes.append("some receptors are over 10 km from every source, beyond the model's range")
    return Case(
        scenario.title or path.stem,
        pollutant or None,
        sources,
        hours,
        receptors,
        _mesh(scenario.grid, corners) if scenario.grid else None,
        plane,
        Curves(scenario.spread, scenario.terrain),
        scenario.background_ug_m3,
        scenario.no2,
        notes,
    )


def _sources(scenario: Scenario, clocks: Sequence[datetime]) -> list[Source]:
    hours = [clock.hour for clock in clocks]

    def rates(rate: float, by_hour: list[float] | None) -> Floats:
        factors = np.array(by_hour or [1.0])
        return rate * (factors[hours] if by_hour and hours else factors.mean(keepdims=True))

    roads = [
        Road(
            link.name or f"link {number}",
            link.start,
            link.end,
            link.width_m,
            link.height_m,
            link.traffic_wake,
            rates(link.rate_g_per_m_s, link.by_hour),
        )
        for number, link in enumerate(scenario.links, 1)
    ]
    stacks = [
        Stack(
            stack.name or f"stack {number}",
            stack.position,
            StackRelease(stack.height_m, stack.diameter_m, stack.exit_ms, stack.exit_c),
            rates(stack.g_per_s, stack.by_hour),
        )
        for number, stack in enumerate(scenario.stacks, 1)
    ]
    return [*roads, *stacks]


def _mesh(grid: Grid, corners: Floats) -> Mesh:
    """The grid's mesh, which by default covers the sources and a margin around them."""
    margin_m = max(0.2 * float(np.ptp(corners, axis=0).max()), 200)
    low, high = corners.min(axis=0) - margin_m, corners.max(axis=0) + margin_m
    west, east = grid.x_m or (low[0], high[0])
    south, north = grid.y_m or (low[1], high[1])
    columns, rows = grid.points
    return Mesh(np.linspace(west, east, columns), np.linspace(south, north, rows), grid.height_m)
