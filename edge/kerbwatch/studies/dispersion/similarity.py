"""Spread near the ground, from the surface layer's own wind and turbulence.

The plume obeys u(z)·∂C/∂x = ∂/∂z (K(z)·∂C/∂z), with nothing passing the ground or the top of the
mixed layer. On a stack of layers, its solution is a sum of modes that decay with distance.
"""

import math
from functools import lru_cache

import numpy as np

from kerbwatch.studies.dispersion.plume import DISTANCES_M, Plume
from kerbwatch.studies.dispersion.weather import Air, Floats

_LAYERS = 90
_EVEN_BELOW_M = 0.5  # layers thicken in proportion to their height plus this


def erf(values: Floats) -> Floats:
    """SciPy has one, but takes longer to import than a whole map takes to compute."""
    return np.array([math.erf(value) for value in values.tolist()])


def layer_edges_m(top_m: float) -> Floats:
    return np.geomspace(_EVEN_BELOW_M, top_m + _EVEN_BELOW_M, _LAYERS + 1) - _EVEN_BELOW_M


class Column:
    """Air in layers: `wind_ms` is at their middles, and the diffusivity at the edges between."""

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
            images = erf((self.edges_m - height_m) / (np.sqrt(2) * depth_m))
            images += erf((self.edges_m + height_m) / (np.sqrt(2) * depth_m))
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
def _column(air: Air, stirring_m2_s: float) -> tuple[Column, Floats]:
    edges_m = layer_edges_m(air.mixing_height_m)
    wind_ms = air.wind_at((edges_m[1:] + edges_m[:-1]) / 2)
    # Gusts move the air even where the mean wind dies: this is the mean of |wind + gust|.
    ratio = wind_ms / (np.sqrt(2) * air.gust_ms)
    speed_ms = wind_ms * erf(ratio) + air.gust_ms * np.sqrt(2 / np.pi) * np.exp(-(ratio**2))
    diffusivity_m2_s = np.maximum(air.diffusivity_m2_s(edges_m[1:-1]), stirring_m2_s)
    return Column(edges_m, speed_ms, diffusivity_m2_s), wind_ms


def surface_plume(
    air: Air, height_m: float, depth_m: float, stirring_m2_s: float, receptor_height_m: float
) -> Plume:
    """`depth_m` is the release's first spread, and `stirring_m2_s` the least diffusivity."""
    column, wind_ms = _column(air, stirring_m2_s)
    concentration = column.spread(min(height_m, air.mixing_height_m), depth_m)
    mass = concentration * np.diff(column.edges_m)[:, None]
    pace_s_m = mass.sum(axis=0)  # a unit flux holds this much in each metre
    travel_s = np.cumsum(pace_s_m * np.diff(DISTANCES_M, prepend=0))
    # Gusts reverse the wind for a share of the hour. Half of what wanders goes upwind.
    wandering = 1 - erf(wind_ms @ mass / pace_s_m / (np.sqrt(2) * air.gust_ms))
    inside = receptor_height_m <= air.mixing_height_m
    return Plume(
        column.shares(receptor_height_m) @ concentration * inside,
        air.gust_ms * travel_s / np.sqrt(1 + 0.0004 * DISTANCES_M),
        np.ones_like(wandering) if air.calm else wandering,
    )
