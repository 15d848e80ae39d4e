"""Roads and stacks, and the plume that each kind of release makes."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from kerbwatch.studies.dispersion.gaussian import (
    Terrain,
    briggs_plume,
    carrying_wind_ms,
    plume_rise_m,
)
from kerbwatch.studies.dispersion.geometry import Point, along_road, at_stack
from kerbwatch.studies.dispersion.plume import Plume
from kerbwatch.studies.dispersion.similarity import surface_plume
from kerbwatch.studies.dispersion.weather import CALM_MS, Air, Floats

Spread = Literal["similarity", "briggs"]

_WAKE_WIND_HEIGHT_M = 2.0
_WAKE_GROWTH_MS = 0.11


@dataclass(frozen=True)
class Curves:
    spread: Spread = "similarity"
    terrain: Terrain = "rural"


@dataclass(frozen=True)
class RoadRelease:
    height_m: float
    wake_width_m: float | None

    def plume(self, air: Air, curves: Curves, receptor_height_m: float) -> Plume:
        depth_m = self._wake_depth_m(air)
        if curves.spread == "similarity":
            # A plume of depth σ that deepens at a speed w has a diffusivity of σ·w.
            stirring_m2_s = depth_m * _WAKE_GROWTH_MS
            return surface_plume(air, self.height_m, depth_m, stirring_m2_s, receptor_height_m)
        wind_ms = carrying_wind_ms(air, self.height_m)
        return briggs_plume(air, curves.terrain, wind_ms, self.height_m, depth_m, receptor_height_m)

    def _wake_depth_m(self, air: Air) -> float:
        """CALINE3's rule for an hour: traffic stirs the air for as long as it is over the road."""
        if self.wake_width_m is None:
            return 0.0
        wind_ms = float(air.wind_at(np.array([self.height_m + _WAKE_WIND_HEIGHT_M]))[0])
        residence_s = self.wake_width_m / 2 / max(wind_ms, CALM_MS)
        return float((1.8 + _WAKE_GROWTH_MS * residence_s) * (60 / 30) ** 0.2)


@dataclass(frozen=True)
class StackRelease:
    height_m: float
    diameter_m: float = 0.0
    exit_ms: float = 0.0
    exit_c: float | None = None

    def plume(self, air: Air, curves: Curves, receptor_height_m: float) -> Plume:
        wind_ms = carrying_wind_ms(air, self.height_m)
        height_m = self.height_m + plume_rise_m(
            air, wind_ms, self.diameter_m, self.exit_ms, self.exit_c
        )
        return briggs_plume(air, curves.terrain, wind_ms, height_m, 0.0, receptor_height_m)


@dataclass(frozen=True)
class Road:
    """A straight piece. `rates` is in g/m/s: one value, or one for each hour."""

    name: str
    start: Point
    end: Point
    width_m: float
    height_m: float
    traffic_wake: bool
    rates: Floats

    @property
    def corners(self) -> list[Point]:
        return [self.start, self.end]

    @property
    def release(self) -> RoadRelease:
        # To the metre, so that roads of much the same width share their plume.
        return RoadRelease(self.height_m, round(self.width_m) if self.traffic_wake else None)

    def reach(self, table: Floats, downwind_rad: float, receptors: Floats) -> Floats:
        return along_road(table, downwind_rad, self.start, self.end, self.width_m, receptors)


@dataclass(frozen=True)
class Stack:
    """`rates` is in g/s: one value, or one for each hour."""

    name: str
    position: Point
    release: StackRelease
    rates: Floats

    @property
    def corners(self) -> list[Point]:
        return [self.position]

    def reach(self, table: Floats, downwind_rad: float, receptors: Floats) -> Floats:
        return at_stack(table, downwind_rad, self.position, receptors)


Source = Road | Stack
