"""The road beside a station as a case, from its stored traffic, wind and ozone.

The station stands at the origin, and its one receptor is the inlet.
"""

import math
from collections.abc import Sequence

import numpy as np

from kerbwatch.core.config import Site
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.toml_files import suggestion
from kerbwatch.studies.dispersion.case import Case, Mesh
from kerbwatch.studies.dispersion.model import Hour
from kerbwatch.studies.dispersion.pasquill import class_at
from kerbwatch.studies.dispersion.plane import Plane
from kerbwatch.studies.dispersion.scenario import No2
from kerbwatch.studies.dispersion.sources import Road
from kerbwatch.studies.dispersion.weather import CALM_MS, Floats, Stability, describe_air
from kerbwatch.studies.dispersion.weather_table import USUAL_CLOUD_OKTAS
from kerbwatch.studies.stored_hours import StoredHour

_MAP_M = np.linspace(-150, 150, 76)
# Air arrives from further along the road than the stretch whose emissions are reported.
_MIN_ROAD_M = 1000


def station_case(name: str, site: Site, stored: Sequence[StoredHour], pollutant: str) -> Case:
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
        [_road(site, grams / (site.road_length_km * 1000 * 3600))],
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
        middle = hour.start + 1800
        stability = class_at(middle, plane.latitude, plane.longitude, wind_ms, USUAL_CLOUD_OKTAS)
    air = describe_air(wind_ms, site.wind_height_m, site.roughness_m, stability)
    return Hour(air, hour.values.get("wind_deg", 0.0), hour.start, hour.values.get("o3_ppb"))
