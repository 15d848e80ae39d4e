"""A scenario's hours: the one that it states, or those of a table."""

import math
from collections.abc import Mapping
from datetime import tzinfo
from pathlib import Path
from typing import cast

import numpy as np

from kerbwatch.files.tables import Table, TableOptions, read_table, read_times
from kerbwatch.studies.dispersion.model import Hour
from kerbwatch.studies.dispersion.pasquill import class_at, pasquill_class, sun_from_radiation
from kerbwatch.studies.dispersion.plane import Plane
from kerbwatch.studies.dispersion.scenario import RANGES, Weather, weather_problem
from kerbwatch.studies.dispersion.weather import CALM_MS, Floats, Stability, describe_air
from kerbwatch.studies.table_columns import find_quantity

USUAL_CLOUD_OKTAS = 4.0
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


def stated_hour(weather: Weather) -> Hour:
    hour = _hour(weather, {}, None, None, None)
    assert hour is not None, "Weather checks that a single hour is complete"
    return hour


def read_hours(
    path: Path, weather: Weather, plane: Plane | None, options: TableOptions, notes: list[str]
) -> tuple[list[Hour], tzinfo]:
    """The hours that are complete, and the zone of their clock."""
    table = read_table(path, options)
    times = read_times(table)
    _, firsts = np.unique(times.start, return_index=True)
    if len(firsts) < len(table):
        repeat = min(set(range(len(table))) - set(firsts.tolist()))
        raise table.error("this time is there twice; choose rows with --where", repeat)
    if times.step_s and times.step_s > 6 * 3600:
        raise table.error("its rows are more than 6 hours apart; the model needs hourly weather")
    columns = _columns(table)
    classes = _classes(table)
    hours = []
    for row in firsts.tolist():
        values = {name: float(v[row]) for name, v in columns.items() if not math.isnan(v[row])}
        for name in values.keys() & RANGES.keys():
            if problem := weather_problem(name, values[name]):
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
        table.note(f"nothing gives the cloud, so it is taken as {USUAL_CLOUD_OKTAS:g} oktas")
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
    values = {name: value for name in RANGES if (value := getattr(weather, name)) is not None}
    values |= measured
    wind_ms = values.get("wind_ms")
    if wind_ms is None or (wind_ms >= CALM_MS and "wind_from_deg" not in values):
        return None
    stability = measured.get("obukhov_m") or given_class or weather.obukhov_m or weather.stability
    cloud_oktas = values.get("cloud_oktas", USUAL_CLOUD_OKTAS)
    sun = sun_from_radiation(values["solar_w_m2"]) if "solar_w_m2" in values else weather.sun
    if not stability and sun:
        stability = pasquill_class(wind_ms, sun, cloud_oktas)
    if not stability and plane and start is not None:
        stability = class_at(start + 1800, plane.latitude, plane.longitude, wind_ms, cloud_oktas)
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
