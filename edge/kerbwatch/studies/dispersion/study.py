"""Runs a scenario or a station's road, and gives the outcome as tables, JSON and a map."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.config import Site
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.quantities import label
from kerbwatch.core.times import iso_time
from kerbwatch.files.tables import TableOptions
from kerbwatch.files.toml_files import suggestion
from kerbwatch.studies.columns import first_few
from kerbwatch.studies.dispersion.maps import Map, contour_bands, falling_levels
from kerbwatch.studies.dispersion.model import Case, Hour, Mesh, No2, Outcome, run_case
from kerbwatch.studies.dispersion.scenario import DEFAULT_CLOUD_OKTAS, load_case
from kerbwatch.studies.dispersion.sources import Road
from kerbwatch.studies.dispersion.weather import CALM_MS, Stability, class_at, describe_air
from kerbwatch.studies.geography import Plane
from kerbwatch.studies.results import Results, ResultTable, Row
from kerbwatch.studies.stored_hours import Selection, StoredHour

_MAP_M = np.linspace(-150, 150, 76)
# Air arrives from further along the road than the stretch whose emissions are reported.
_MIN_ROAD_M = 1000


def run_scenario(
    path: Path, options: TableOptions, each_hour: bool, geojson: Path | None
) -> Results:
    return _run(load_case(path, options), each_hour, geojson)


def run_station(stored: Selection, pollutant: str, geojson: Path | None) -> Results:
    if len(stored.sites) != 1:
        raise KerbwatchError(
            f"choose one --station; known: {first_few(stored.sites, 20) or 'none'}"
        )
    [(name, site)] = stored.sites.items()
    return _run(station_case(name, site, stored.hours(name), pollutant), True, geojson)


def _run(case: Case, each_hour: bool, geojson: Path | None) -> Results:
    outcome = run_case(case, each_hour)
    if geojson:
        outcome.notes.append(outcome_map(case, outcome).write_geojson(geojson))
    return _dispersion_results(case, outcome)


def station_case(name: str, site: Site, stored: Sequence[StoredHour], pollutant: str) -> Case:
    """The road beside a station, from its stored traffic, wind and ozone.

    The station stands at the origin, and its one receptor is the inlet.
    """
    if site.road_bearing_deg is None:
        raise KerbwatchError(f"set road_bearing_deg in [stations.{name}] to model its road")
    known = sorted({key for hour in stored for key in hour.grams})
    if known and pollutant not in known:
        raise KerbwatchError(
            f"{name} has no emissions of {pollutant}; {suggestion(pollutant, known)}"
        )
    usable = [hour for hour in stored if pollutant in hour.grams and _has_wind(hour)]
    if not usable:
        raise KerbwatchError(f"{name} has no full hour with both counted traffic and wind")
    plane = None
    if site.latitude is not None and site.longitude is not None:
        plane = Plane(site.latitude, site.longitude)
    notes = [
        "stability comes from the wind and the sun's height, with cloud taken as half"
        if plane
        else "the station has no latitude and longitude, so every hour is taken as neutral",
        "only the station's own road is modelled, as straight and with no buildings beside it",
    ]
    if len(usable) < len(stored):
        notes.append(f"left out {len(stored) - len(usable):,} hours short of traffic or wind")
    grams = np.array([hour.grams[pollutant] for hour in usable])
    return Case(
        site.title or name,
        pollutant,
        [_road(site, grams / (site.road_length_km * 1000 * HOUR_S))],
        [_hour(site, plane, hour) for hour in usable],
        np.array([[0.0, 0.0, site.inlet_height_m]]),
        Mesh(_MAP_M, _MAP_M, 1.5),
        plane,
        no2=No2() if pollutant == "nox" else None,
        notes=notes,
    )


def _has_wind(hour: StoredHour) -> bool:
    wind_ms = hour.values.get("wind_ms")
    return wind_ms is not None and (wind_ms < CALM_MS or "wind_deg" in hour.values)


def _road(site: Site, rates: Floats) -> Road:
    bearing = math.radians(site.road_bearing_deg or 0)
    ahead = np.array([math.sin(bearing), math.cos(bearing)])
    left = np.array([-ahead[1], ahead[0]])
    gap_m = site.kerb_distance_m + site.road_width_m / 2
    middle = left * (gap_m if site.road_side == "right" else -gap_m)
    half = ahead * max(site.road_length_km * 1000, _MIN_ROAD_M) / 2
    start, end = (tuple(point.tolist()) for point in (middle - half, middle + half))
    return Road("road", start, end, site.road_width_m, 0.0, True, rates)


def _hour(site: Site, plane: Plane | None, hour: StoredHour) -> Hour:
    wind_ms = hour.values["wind_ms"]
    stability: Stability = "D"
    if plane:
        middle = hour.start + HOUR_S / 2
        stability = class_at(middle, plane.latitude, plane.longitude, wind_ms, DEFAULT_CLOUD_OKTAS)
    air = describe_air(wind_ms, site.wind_height_m, site.roughness_m, stability)
    return Hour(air, hour.values.get("wind_deg", 0.0), hour.start, hour.values.get("o3_ppb"))


def outcome_map(case: Case, outcome: Outcome) -> Map:
    """The outcome's contour map, which shows NO₂ if that was asked for."""
    key, name, background = "ug_m3", (case.pollutant or "").upper(), case.background_ug_m3
    if case.no2:
        key, name, background = "no2_ug_m3", label("no2"), case.no2.background_ug_m3
    bands, extent = [], None
    if mesh := case.mesh:
        values = outcome.grid[key]
        bands = contour_bands(mesh, values, falling_levels(values, background))
        west, east = mesh.x_m[[0, -1]].tolist()
        south, north = mesh.y_m[[0, -1]].tolist()
        extent = (west, east, south, north)
    quantity = f"{name} µg/m³".strip()
    return Map(
        quantity, bands, case.sources, "receptor", case.receptors, outcome.receptors, case.plane,
        extent,
    )  # fmt: skip


def _dispersion_results(case: Case, outcome: Outcome) -> Results:
    at_receptors = dict(outcome.receptors)
    if len(case.hours) > 1:
        at_receptors |= {f"max_{name}": rows.max(axis=0) for name, rows in outcome.hourly.items()}
    headings, rows = _listed(case.receptors, at_receptors)
    document: dict[str, Any] = {
        "receptors": [dict(zip(headings, row, strict=True)) for row in rows],
        "pollutant": case.pollutant,
        "hours": len(case.hours),
        "calm_hours": sum(hour.air.calm for hour in case.hours),
    }
    span = f"mean of {len(case.hours):,} hours"
    if len(case.hours) == 1:
        air = case.hours[0].air
        span = f"one hour of class {air.stability}"
        document["weather"] = {
            "stability": air.stability,
            "friction_ms": air.friction_ms,
            "obukhov_m": 1 / air.inverse_obukhov_per_m if air.inverse_obukhov_per_m else None,
            "mixing_height_m": air.mixing_height_m,
        }
    tables = [ResultTable("receptors", "At the receptors", headings, rows)] if rows else []
    if mesh := case.mesh:
        points = mesh.points()
        document["grid"] = {"x": mesh.x_m.tolist(), "y": mesh.y_m.tolist(), "z": mesh.height_m} | {
            name: values.reshape(len(mesh.y_m), -1).tolist()
            for name, values in outcome.grid.items()
        }
        top = [outcome.grid["ug_m3"].argmax()]
        highest = _listed(points[top], {name: each[top] for name, each in outcome.grid.items()})
        tables += [
            ResultTable("highest", "The grid's highest point", *highest),
            ResultTable(
                "grid", "On the grid", highest[0], lambda: _listed(points, outcome.grid)[1],
                printed=False, on_page=False,
            ),
        ]  # fmt: skip
    if outcome.hourly and rows and case.hours[0].start is not None:
        tables.append(_hourly_table(case, outcome))

    def figures() -> list[Markup]:
        return [outcome_map(case, outcome).figure(f"Estimated concentration, {span}")]

    title = f"{case.title}: estimated concentrations, {span}"
    main = "grid" if case.mesh else "receptors"
    return Results(title, document, tables, outcome.notes, figures, main)


def _listed(points: Floats, values: dict[str, Floats]) -> tuple[list[str], list[Row]]:
    return ["x", "y", "z", *values], np.column_stack([points, *values.values()]).tolist()


def _hourly_table(case: Case, outcome: Outcome) -> ResultTable:
    def rows() -> Iterator[Row]:
        for index, hour in enumerate(case.hours):
            weather = (iso_time(hour.start or 0), hour.air.stability, int(hour.air.calm))
            values = {name: each[index] for name, each in outcome.hourly.items()}
            for row in _listed(case.receptors, values)[1]:
                yield (*weather, *row)

    headings = ["time", "stability", "calm", "x", "y", "z", *outcome.hourly]
    return ResultTable("hours", "Hour by hour", headings, rows, printed=False, on_page=False)
