"""The Gaussian plume with Briggs's curves, and his rise of a stack's gases."""

import math
from typing import Literal

import numpy as np

from kerbwatch.studies.dispersion.plume import DISTANCES_M, Plume
from kerbwatch.studies.dispersion.weather import CALM_MS, Air, Floats

Terrain = Literal["rural", "urban"]

_GRAVITY_M_S2 = 9.80616
_KELVIN = 273.15
# σy = a·x / √(1 + b·x): b, then a for classes A to F.
_LATERAL = {
    "rural": (0.0001, (0.22, 0.16, 0.11, 0.08, 0.06, 0.04)),
    "urban": (0.0004, (0.32, 0.32, 0.22, 0.16, 0.11, 0.11)),
}
# σz = a·x·(1 + b·x)^c for classes A to F.
_VERTICAL = {
    "rural": (
        (0.20, 0, 0), (0.12, 0, 0), (0.08, 0.0002, -0.5),
        (0.06, 0.0015, -0.5), (0.03, 0.0003, -1), (0.016, 0.0003, -1),
    ),
    "urban": (
        (0.24, 0.001, 0.5), (0.24, 0.001, 0.5), (0.20, 0, 0),
        (0.14, 0.0003, -0.5), (0.08, 0.0015, -0.5), (0.08, 0.0015, -0.5),
    ),
}  # fmt: skip
_INVERSION_K_PER_M = {"E": 0.020, "F": 0.035}


def carrying_wind_ms(air: Air, height_m: float) -> float:
    """The measured wind, or that at the release if it is higher up."""
    return max(float(air.wind_at(np.array([max(height_m, air.wind_height_m)]))[0]), CALM_MS)


def briggs_plume(
    air: Air,
    terrain: Terrain,
    wind_ms: float,
    height_m: float,
    depth_m: float,
    receptor_height_m: float,
) -> Plume:
    index = "ABCDEF".index(air.stability)
    slowing, slopes = _LATERAL[terrain]
    slope, bend, power = _VERTICAL[terrain][index]
    vertical_m = np.hypot(slope * DISTANCES_M * (1 + bend * DISTANCES_M) ** power, depth_m)
    return Plume(
        _reflected(vertical_m, height_m, receptor_height_m, air.mixing_height_m) / wind_ms,
        slopes[index] * DISTANCES_M / np.sqrt(1 + slowing * DISTANCES_M),
        np.full_like(DISTANCES_M, float(air.calm)),
    )


def _reflected(vertical_m: Floats, source_m: float, receptor_m: float, lid_m: float) -> Floats:
    """The share of the plume in each metre of height, between the ground and the lid."""
    if max(source_m, receptor_m) > lid_m:
        return np.zeros_like(vertical_m)
    bounces_m = 2 * lid_m * np.arange(-5, 6)
    gaps_m = np.concatenate([bounces_m + source_m, bounces_m - source_m]) - receptor_m
    images = np.exp(-0.5 * (gaps_m[:, None] / vertical_m) ** 2).sum(axis=0)
    return np.where(vertical_m > 1.6 * lid_m, 1 / lid_m, images / (np.sqrt(2 * np.pi) * vertical_m))


def plume_rise_m(
    air: Air, wind_ms: float, diameter_m: float, exit_ms: float, exit_c: float | None
) -> float:
    """The final rise, by buoyancy or by momentum, whichever is greater."""
    air_k = air.temperature_c + _KELVIN
    gas_k = air_k if exit_c is None else exit_c + _KELVIN
    buoyancy = _GRAVITY_M_S2 * exit_ms * diameter_m**2 * max(gas_k - air_k, 0) / (4 * gas_k)
    jet_m = 3 * diameter_m * exit_ms / wind_ms
    if air.stability not in _INVERSION_K_PER_M:
        lift = 21.425 * buoyancy**0.75 if buoyancy < 55 else 38.71 * buoyancy**0.6
        return float(max(lift / wind_ms, jet_m))
    stiffness = _GRAVITY_M_S2 * _INVERSION_K_PER_M[air.stability] / air_k
    momentum = (exit_ms * diameter_m) ** 2 * air_k / (4 * gas_k)
    jet_m = min(jet_m, 1.5 * math.cbrt(momentum / (wind_ms * math.sqrt(stiffness))))
    return max(2.6 * math.cbrt(buoyancy / (wind_ms * stiffness)), jet_m)
