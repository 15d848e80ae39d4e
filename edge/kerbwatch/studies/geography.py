"""Positions on the Earth: distances, and metres east and north for areas the size of a city."""

import math
from dataclasses import dataclass

import numpy as np

from kerbwatch.core.array_averaging import Floats

Position = tuple[float, float]  # longitude and latitude

EARTH_RADIUS_KM = 6371.0088


_EQUATOR_RADIUS_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 0.00669438


@dataclass(frozen=True)
class Plane:
    latitude: float
    longitude: float

    def to_metres(self, longitudes_latitudes: Floats) -> Floats:
        degrees = longitudes_latitudes - (self.longitude, self.latitude)
        return ((degrees + 180) % 360 - 180) * self._metres_per_degree()

    def to_degrees(self, metres: Floats) -> Floats:
        degrees = metres / self._metres_per_degree() + (self.longitude, self.latitude)
        return (degrees + 180) % 360 - 180

    def _metres_per_degree(self) -> Floats:
        north = math.radians(self.latitude)
        squeeze = 1 - _ECCENTRICITY_SQUARED * math.sin(north) ** 2
        radii = np.array([math.cos(north), (1 - _ECCENTRICITY_SQUARED) / squeeze])
        return radii * (math.radians(_EQUATOR_RADIUS_M) / math.sqrt(squeeze))


def distance_km(start: Position, end: Position) -> float:
    lon_1, lat_1, lon_2, lat_2 = map(math.radians, (*start, *end))
    across = math.cos(lat_1) * math.cos(lat_2) * math.sin((lon_2 - lon_1) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * math.asin(math.sqrt(math.sin((lat_2 - lat_1) / 2) ** 2 + across))
