"""Pasquill's stability class from wind, sun and cloud."""

import math
from bisect import bisect_right
from typing import Literal, cast

from kerbwatch.studies.dispersion.weather import Stability

Sun = Literal["strong", "moderate", "weak", "night"]

_WIND_EDGES_MS = (2, 3, 5, 6)
# By wind band. Where Pasquill gives two classes, the more stable one stands here.
_CLASSES = {
    "strong": "ABBCC",
    "moderate": "BBCDD",
    "weak": "BCCDD",
    "cloudy night": "EEDDD",
    "night": "FFEDD",
}
_OVERCAST_OKTAS = 8


def pasquill_class(wind_ms: float, sun: Sun, cloud_oktas: float) -> Stability:
    if cloud_oktas >= _OVERCAST_OKTAS:
        return "D"
    row = "cloudy night" if sun == "night" and cloud_oktas > 4 else sun
    return cast(Stability, _CLASSES[row][bisect_right(_WIND_EDGES_MS, wind_ms)])


def sun_from_radiation(solar_w_m2: float) -> Sun:
    if solar_w_m2 < 10:  # a pyranometer seldom reads exactly zero
        return "night"
    return "strong" if solar_w_m2 > 700 else "weak" if solar_w_m2 < 350 else "moderate"


def class_at(
    unix_s: float, latitude: float, longitude: float, wind_ms: float, cloud_oktas: float
) -> Stability:
    """Night takes in the first and last hour of daylight. The hours next to it are neutral."""

    def sun_up_within(seconds: float) -> bool:
        moments = (unix_s - seconds, unix_s + seconds)
        return all(sun_elevation_deg(moment, latitude, longitude) > 0 for moment in moments)

    if not sun_up_within(3600):
        return pasquill_class(wind_ms, "night", cloud_oktas)
    if not sun_up_within(7200):
        return "D"
    strengths: tuple[Sun, ...] = ("weak", "moderate", "strong")
    strength = bisect_right((35, 60), sun_elevation_deg(unix_s, latitude, longitude))
    return pasquill_class(wind_ms, strengths[max(0, strength - (cloud_oktas > 4))], cloud_oktas)


def sun_elevation_deg(unix_s: float, latitude: float, longitude: float) -> float:
    """Good to a fraction of a degree."""
    days = unix_s / 86_400 - 10_957.5  # since noon on 1 January 2000
    anomaly = math.radians(357.529 + 0.98560028 * days)
    ecliptic = math.radians(280.459 + 0.98564736 * days + 1.915 * math.sin(anomaly))
    tilt = math.radians(23.439)
    declination = math.asin(math.sin(tilt) * math.sin(ecliptic))
    ascension = math.atan2(math.cos(tilt) * math.sin(ecliptic), math.cos(ecliptic))
    hour_angle = math.radians(280.4606 + 360.98564737 * days + longitude) - ascension
    north = math.radians(latitude)
    sine = math.sin(north) * math.sin(declination)
    sine += math.cos(north) * math.cos(declination) * math.cos(hour_angle)
    return math.degrees(math.asin(max(-1.0, min(1.0, sine))))
