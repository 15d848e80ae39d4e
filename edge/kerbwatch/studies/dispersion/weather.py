"""An hour's weather in the surface layer: Pasquill's class, friction and the wind profile."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import Literal, cast

import numpy as np

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.averaging import DAY_S, HOUR_S

Stability = Literal["A", "B", "C", "D", "E", "F"]

_KARMAN = 0.4
CALM_MS = 0.5
_DEFAULT_MIXING_HEIGHT_M = 1000.0
_MIN_GUST_MS = 0.2
# Golder's relation between class and Obukhov length: 1/L = a + b·log10(roughness).
_GOLDER: dict[Stability, tuple[float, float]] = {
    "A": (-0.096, 0.029),
    "B": (-0.037, 0.029),
    "C": (-0.002, 0.018),
    "D": (0.0, 0.0),
    "E": (0.004, -0.018),
    "F": (0.035, -0.036),
}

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


@dataclass(frozen=True)
class Air:
    """Everything about an hour that shapes a plume, save the wind's direction."""

    wind_ms: float
    wind_height_m: float
    roughness_m: float
    friction_ms: float
    inverse_obukhov_per_m: float
    stability: Stability
    mixing_height_m: float
    temperature_c: float
    calm: bool

    def wind_at(self, height_m: Floats) -> Floats:
        """The similarity profile, drawn through the measured wind."""
        surface = (self.roughness_m, self.inverse_obukhov_per_m)
        measured = _profile(np.array([self.wind_height_m]), *surface)
        return self.wind_ms * _profile(height_m, *surface) / measured

    def diffusivity_m2_s(self, height_m: Floats) -> Floats:
        """That of heat, by Dyer's relations."""
        above_m = height_m + self.roughness_m
        if self.inverse_obukhov_per_m >= 0:
            gradient = 1 + 5 * above_m * self.inverse_obukhov_per_m
        else:
            gradient = (1 - 16 * above_m * self.inverse_obukhov_per_m) ** -0.5
        return _KARMAN * self.friction_ms * above_m / gradient

    @property
    def gust_ms(self) -> float:
        """The standard deviation of the horizontal wind, from shear and from convection."""
        heating = max(0.0, -self.inverse_obukhov_per_m)
        convective_ms = self.friction_ms * (self.mixing_height_m * heating / _KARMAN) ** (1 / 3)
        return max(math.hypot(1.9 * self.friction_ms, 0.6 * convective_ms), _MIN_GUST_MS)


def describe_air(
    wind_ms: float,
    wind_height_m: float,
    roughness_m: float,
    stability: Stability | float,
    friction_ms: float | None = None,
    mixing_height_m: float | None = None,
    temperature_c: float | None = None,
) -> Air:
    """Works out the surface layer. `stability` is a Pasquill class or an Obukhov length in m."""
    calm = wind_ms < CALM_MS
    wind_ms = max(wind_ms, CALM_MS)
    if isinstance(stability, str):
        nearest, inverse = stability, _inverse_obukhov(stability, roughness_m)
    else:
        inverse = 1 / stability
        nearest = min(_GOLDER, key=lambda name: abs(_inverse_obukhov(name, roughness_m) - inverse))
    if friction_ms is None:
        shape = _profile(np.array([wind_height_m]), roughness_m, inverse)
        friction_ms = _KARMAN * wind_ms / float(shape[0])
    return Air(
        wind_ms,
        wind_height_m,
        roughness_m,
        friction_ms,
        inverse,
        nearest,
        mixing_height_m or _DEFAULT_MIXING_HEIGHT_M,
        15.0 if temperature_c is None else temperature_c,
        calm,
    )


def _inverse_obukhov(stability: Stability, roughness_m: float) -> float:
    constant, slope = _GOLDER[stability]
    # Over rougher ground the lines of C and E would cross that of D.
    return constant + slope * math.log10(min(roughness_m, 1.0))


def _profile(height_m: Floats, roughness_m: float, inverse_obukhov_per_m: float) -> Floats:
    """Wind speed in units of friction velocity over Kármán's constant."""
    above_m = height_m + roughness_m
    at_ground = _correction(np.array([roughness_m * inverse_obukhov_per_m]))
    neutral = np.log(above_m / roughness_m)
    return np.asarray(neutral - _correction(above_m * inverse_obukhov_per_m) + at_ground)


def _correction(scaled_height: Floats) -> Floats:
    if scaled_height[0] >= 0:
        return -17 * (1 - np.exp(-0.29 * scaled_height))
    root = (1 - 16 * scaled_height) ** 0.25
    logs = np.log((1 + root) ** 2 * (1 + root**2) / 8)
    return np.asarray(logs - 2 * np.arctan(root) + np.pi / 2)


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
    """Pasquill's class at a time and place, from the sun's height.

    Night takes in the first and last hour of daylight. The hours next to it are neutral.
    """

    def sun_up_within(seconds: float) -> bool:
        moments = (unix_s - seconds, unix_s + seconds)
        return all(sun_elevation_deg(moment, latitude, longitude) > 0 for moment in moments)

    if not sun_up_within(HOUR_S):
        return pasquill_class(wind_ms, "night", cloud_oktas)
    if not sun_up_within(2 * HOUR_S):
        return "D"
    strengths: tuple[Sun, ...] = ("weak", "moderate", "strong")
    strength = bisect_right((35, 60), sun_elevation_deg(unix_s, latitude, longitude))
    return pasquill_class(wind_ms, strengths[max(0, strength - (cloud_oktas > 4))], cloud_oktas)


def sun_elevation_deg(unix_s: float, latitude: float, longitude: float) -> float:
    """The sun's height above the horizon, good to a fraction of a degree."""
    days = unix_s / DAY_S - 10_957.5  # since noon on 1 January 2000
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
