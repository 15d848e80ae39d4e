"""A point source's plume, tabulated by distance and angle, by Briggs's curves or by similarity."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from kerbwatch.core.array_averaging import Floats
from kerbwatch.studies.dispersion.weather import CALM_MS, Air

_NEAREST_M = 0.05
_LOG_STEP = 0.08
DISTANCES_M = _NEAREST_M * np.exp(_LOG_STEP * np.arange(183))  # to 105 km
ANGLES = 720

_AHEAD = np.arange(ANGLES // 4) * 2 * np.pi / ANGLES
_ACROSS_M = np.outer(DISTANCES_M, np.sin(_AHEAD))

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

_LAYERS = 90
_EVEN_BELOW_M = 0.5  # layers thicken in proportion to their height plus this


def distance_index(distance_m: Floats) -> Floats:
    """The fractional place in DISTANCES_M, kept short of the last so that it has a neighbour."""
    place = np.log(np.maximum(distance_m, _NEAREST_M) / _NEAREST_M) / _LOG_STEP
    return np.minimum(place, len(DISTANCES_M) - 1.000001)


_ALONG_SHARE, _along = np.modf(distance_index(np.outer(DISTANCES_M, np.cos(_AHEAD))))
_ALONG_ROW = _along.astype(np.intp)


@dataclass(frozen=True)
class Plume:
    """A plume of 1 g/s at each of DISTANCES_M downwind, for one receptor height."""

    crosswind_s_m2: Floats  # the concentration summed across the wind
    lateral_m: Floats  # the standard deviation across the wind
    meander: Floats  # the share that goes in all directions alike

    def table(self) -> Floats:
        """Concentration times distance, by distance and by angle anticlockwise from downwind."""

        def downwind(values: Floats) -> Floats:
            return values[_ALONG_ROW] + np.diff(values)[_ALONG_ROW] * _ALONG_SHARE

        lateral_m = downwind(self.lateral_m)
        directed = downwind(self.crosswind_s_m2 * (1 - self.meander))
        directed *= np.exp(-0.5 * np.minimum((_ACROSS_M / lateral_m) ** 2, 200))
        directed *= DISTANCES_M[:, None] / (np.sqrt(2 * np.pi) * lateral_m)
        table = np.zeros((len(DISTANCES_M), ANGLES))
        table[:, : len(_AHEAD)] = directed
        table[:, : -len(_AHEAD) : -1] = directed[:, 1:]
        table += (self.crosswind_s_m2 * self.meander / (2 * np.pi))[:, None]
        table[-2:] = 0  # so that nothing is carried beyond the table
        return table


def interpolate(table: Floats, rows: Floats, columns: Floats) -> Floats:
    """Bilinear, at fractional places that lie short of the last row and column."""
    row, column = rows.astype(np.intp), columns.astype(np.intp)
    flat, width = table.ravel(), table.shape[1]
    corner = row * width + column
    share = columns - column
    near, far = flat[corner], flat[corner + width]
    near += (flat[corner + 1] - near) * share
    far += (flat[corner + width + 1] - far) * share
    return np.asarray(near + (far - near) * (rows - row))


def transport_wind_ms(air: Air, height_m: float) -> float:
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
    damping, slopes = _LATERAL[terrain]
    slope, bend, power = _VERTICAL[terrain][index]
    vertical_m = np.hypot(slope * DISTANCES_M * (1 + bend * DISTANCES_M) ** power, depth_m)
    return Plume(
        _reflected(vertical_m, height_m, receptor_height_m, air.mixing_height_m) / wind_ms,
        slopes[index] * DISTANCES_M / np.sqrt(1 + damping * DISTANCES_M),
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
    stability_s2 = _GRAVITY_M_S2 * _INVERSION_K_PER_M[air.stability] / air_k
    momentum = (exit_ms * diameter_m) ** 2 * air_k / (4 * gas_k)
    jet_m = min(jet_m, 1.5 * math.cbrt(momentum / (wind_ms * math.sqrt(stability_s2))))
    return max(2.6 * math.cbrt(buoyancy / (wind_ms * stability_s2)), jet_m)


def _erf(values: Floats) -> Floats:
    """SciPy has one, but takes longer to import than a whole map takes to compute."""
    return np.array([math.erf(value) for value in values.tolist()])


def layer_edges_m(top_m: float) -> Floats:
    return np.geomspace(_EVEN_BELOW_M, top_m + _EVEN_BELOW_M, _LAYERS + 1) - _EVEN_BELOW_M


class Column:
    """Solves for a plume's vertical spread, from the surface layer's wind and turbulence.

    The plume obeys u(z)·∂C/∂x = ∂/∂z (K(z)·∂C/∂z), with nothing passing the ground or the top of
    the mixed layer. On a stack of layers, its solution is a sum of modes that decay with distance.
    `wind_ms` is at the layers' middles, and the diffusivity at the edges between them.
    """

    def __init__(self, edges_m: Floats, wind_ms: Floats, diffusivity_m2_s: Floats) -> None:
        self.edges_m = edges_m
        self.middles_m = (edges_m[1:] + edges_m[:-1]) / 2
        self._flow = wind_ms * np.diff(edges_m)
        exchange = diffusivity_m2_s / np.diff(self.middles_m)
        loss = np.append(exchange, 0) + np.append(0, exchange)
        root = np.sqrt(self._flow)
        coupling = np.diag(exchange / (root[1:] * root[:-1]), -1)
        rates, modes = np.linalg.eigh(np.diag(loss / self._flow) - coupling)
        self._modes = modes / root[:, None]
        self._decay = np.exp(-np.clip(np.outer(rates, DISTANCES_M), 0, 100))

    def spread(self, height_m: float, depth_m: float) -> Floats:
        """Concentration by layer and distance, for a unit release of that Gaussian depth."""
        if depth_m:
            images = _erf((self.edges_m - height_m) / (np.sqrt(2) * depth_m))
            images += _erf((self.edges_m + height_m) / (np.sqrt(2) * depth_m))
            flux = np.diff(images) / np.diff(self.edges_m) * self._flow
        else:
            flux = self.shares(height_m)
        weights = flux @ self._modes / flux.sum()
        return np.asarray(np.maximum((self._modes * weights) @ self._decay, 0))

    def shares(self, height_m: float) -> Floats:
        """The weight of each layer in a value at that height."""
        layers = np.arange(len(self.middles_m))
        shares: Floats = np.maximum(
            1 - abs(layers - np.interp(height_m, self.middles_m, layers)), 0
        )
        return shares


@lru_cache(maxsize=256)
def _column(air: Air, min_diffusivity_m2_s: float) -> tuple[Column, Floats]:
    edges_m = layer_edges_m(air.mixing_height_m)
    wind_ms = air.wind_at((edges_m[1:] + edges_m[:-1]) / 2)
    # Gusts move the air even where the mean wind dies: this is the mean of |wind + gust|.
    ratio = wind_ms / (np.sqrt(2) * air.gust_ms)
    speed_ms = wind_ms * _erf(ratio) + air.gust_ms * np.sqrt(2 / np.pi) * np.exp(-(ratio**2))
    diffusivity_m2_s = np.maximum(air.diffusivity_m2_s(edges_m[1:-1]), min_diffusivity_m2_s)
    return Column(edges_m, speed_ms, diffusivity_m2_s), wind_ms


def surface_plume(
    air: Air, height_m: float, depth_m: float, min_diffusivity_m2_s: float, receptor_height_m: float
) -> Plume:
    """The plume of a release near the ground, whose initial vertical spread is `depth_m`."""
    column, wind_ms = _column(air, min_diffusivity_m2_s)
    concentration = column.spread(min(height_m, air.mixing_height_m), depth_m)
    mass = concentration * np.diff(column.edges_m)[:, None]
    slowness_s_m = mass.sum(axis=0)  # a unit flux holds this much in each metre
    travel_s = np.cumsum(slowness_s_m * np.diff(DISTANCES_M, prepend=0))
    # Gusts reverse the wind for a share of the hour. Half of what wanders goes upwind.
    meander = 1 - _erf(wind_ms @ mass / slowness_s_m / (np.sqrt(2) * air.gust_ms))
    inside = receptor_height_m <= air.mixing_height_m
    return Plume(
        column.shares(receptor_height_m) @ concentration * inside,
        air.gust_ms * travel_s / np.sqrt(1 + 0.0004 * DISTANCES_M),
        np.ones_like(meander) if air.calm else meander,
    )
