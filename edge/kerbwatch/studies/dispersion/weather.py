"""An hour's weather as the surface layer sees it: stability, friction and the wind profile."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Stability = Literal["A", "B", "C", "D", "E", "F"]

KARMAN = 0.4
CALM_MS = 0.5
USUAL_MIXING_HEIGHT_M = 1000.0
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
        return KARMAN * self.friction_ms * above_m / gradient

    @property
    def gust_ms(self) -> float:
        """The standard deviation of the horizontal wind, from shear and from convection."""
        heating = max(0.0, -self.inverse_obukhov_per_m)
        convective_ms = self.friction_ms * (self.mixing_height_m * heating / KARMAN) ** (1 / 3)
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
    """`stability` is a Pasquill class or an Obukhov length in metres."""
    calm = wind_ms < CALM_MS
    wind_ms = max(wind_ms, CALM_MS)
    if isinstance(stability, str):
        nearest, inverse = stability, _inverse_obukhov(stability, roughness_m)
    else:
        inverse = 1 / stability
        nearest = min(_GOLDER, key=lambda name: abs(_inverse_obukhov(name, roughness_m) - inverse))
    if friction_ms is None:
        shape = _profile(np.array([wind_height_m]), roughness_m, inverse)
        friction_ms = KARMAN * wind_ms / float(shape[0])
    return Air(
        wind_ms,
        wind_height_m,
        roughness_m,
        friction_ms,
        inverse,
        nearest,
        mixing_height_m or USUAL_MIXING_HEIGHT_M,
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
