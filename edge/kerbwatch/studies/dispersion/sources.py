"""Roads and stacks: the plume that each releases, and its sum at the receptors."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kerbwatch.core.array_averaging import Floats
from kerbwatch.studies.dispersion.plume import (
    ANGLES,
    DISTANCES_M,
    Plume,
    Terrain,
    briggs_plume,
    distance_index,
    interpolate,
    plume_rise_m,
    surface_plume,
    transport_wind_ms,
)
from kerbwatch.studies.dispersion.weather import CALM_MS, Air

Point = tuple[float, float]

# A place along the road is asinh(asinh(along / across)): even steps in angle close to the
# receptor, and growing steps in distance far from it.
_STEP = 0.02
_PLACES = _STEP * np.arange(-175, 176)
_MIDDLES = np.sinh((_PLACES[1:] + _PLACES[:-1]) / 2)
_LENGTHS = np.diff(np.sinh(_PLACES))  # in units of the distance to the receptor
_BEARINGS = np.arctan2(1, np.sinh(_MIDDLES))
_ROW_SHARE, _rows = np.modf(distance_index(np.outer(DISTANCES_M, np.cosh(_MIDDLES))))
_CELLS = _rows.astype(np.intp) * len(_MIDDLES) + np.arange(len(_MIDDLES))
# From this many widths away, so many lines stand for the road.
_LINES = ((12.0, 1), (2.5, 3))
_GAUSS = {count: np.polynomial.legendre.leggauss(count) for count in (1, 3, 8)}

Spread = Literal["similarity", "briggs"]
_WAKE_WIND_HEIGHT_M = 2.0
_WAKE_GROWTH_MS = 0.11


def _at_stack(table: Floats, downwind_rad: float, position: Point, receptors: Floats) -> Floats:
    """Concentration for 1 g/s. The table's first angle points to `downwind_rad` from east."""
    east, north = (receptors[:, :2] - position).T
    distance_m: Floats = np.maximum(np.hypot(east, north), DISTANCES_M[0])
    columns = _column(np.arctan2(north, east) - downwind_rad)
    closed = np.hstack([table, table[:, :2]])
    return interpolate(closed, distance_index(distance_m), columns) / distance_m


def _along_road(
    table: Floats, downwind_rad: float, start: Point, end: Point, width_m: float, receptors: Floats
) -> Floats:
    """Concentration for 1 g/m/s, spread evenly over the road's width.

    The sum is the difference of one running total at the road's two ends, in its own frame. So
    cutting a road in pieces, or turning it with the wind, cannot change the result.
    """
    heading = math.atan2(end[1] - start[1], end[0] - start[0])
    east, north = (receptors[:, :2] - start).T
    along_m = east * math.cos(heading) + north * math.sin(heading)
    # Rounded, so that a receptor on the centre line stays there when the scenario is turned.
    across_m = np.round(north * math.cos(heading) - east * math.sin(heading), 7)
    owner, across_m, weight = _lines(across_m, width_m)
    along_m = along_m[owner]

    rows = distance_index(abs(across_m))
    first, last = int(rows.min()), int(rows.max()) + 2
    totals = np.vstack(
        [_running_totals(table, heading - downwind_rad + side * _BEARINGS, first, last)
         for side in (1, -1)]
    )  # fmt: skip
    rows += np.where(across_m < 0, last - first, 0) - first
    gap_m = np.maximum(abs(across_m), DISTANCES_M[0])

    def total(offset_m: Floats) -> Floats:
        places = (np.arcsinh(np.arcsinh(offset_m / gap_m)) - _PLACES[0]) / _STEP
        return interpolate(totals, rows, np.clip(places, 0, len(_PLACES) - 1.000001))

    summed = total(along_m) - total(along_m - math.dist(start, end))
    return np.bincount(owner, weight * np.maximum(summed, 0), len(receptors)).astype(np.float64)


def _column(angle_rad: Floats) -> Floats:
    return angle_rad * (ANGLES / (2 * np.pi)) % ANGLES


def _running_totals(table: Floats, angles_rad: Floats, first: int, last: int) -> Floats:
    share, whole = np.modf(_column(angles_rad))
    column = whole.astype(np.intp)
    rays = table.take(column % ANGLES, axis=1) * ((1 - share) * _LENGTHS)
    rays += table.take((column + 1) % ANGLES, axis=1) * (share * _LENGTHS)
    cells = _CELLS[first:last]
    steps = rays.take(cells)
    steps += (rays.take(cells + len(_MIDDLES)) - steps) * _ROW_SHARE[first:last]
    totals = np.zeros((last - first, len(_PLACES)))
    np.cumsum(steps, axis=1, out=totals[:, 1:])
    return totals


def _lines(across_m: Floats, width_m: float) -> tuple[np.typing.NDArray[np.intp], Floats, Floats]:
    """The lines that stand for a road: each one's receptor, its distance from it, and its share."""
    if not width_m:  # a receptor on the line belongs to both sides
        on_line = np.flatnonzero(across_m == 0)
        owner = np.append(np.arange(len(across_m)), on_line)
        weight = np.where(across_m[owner] == 0, 0.5, 1.0)
        return owner, np.append(across_m, np.full(len(on_line), -1e-9)), weight
    parts = []

    def add(chosen: np.typing.NDArray[np.intp], low: Floats, high: Floats, count: int) -> None:
        nodes, weights = _GAUSS[count]
        half = (high - low)[:, None] / 2
        places = low[:, None] + half * (1 + nodes)
        parts.append((chosen.repeat(count), places.ravel(), (half * weights).ravel() / width_m))

    low_m, high_m = across_m - width_m / 2, across_m + width_m / 2
    left = np.ones(len(across_m), bool)
    for widths, count in _LINES:
        chosen = np.flatnonzero(left & (abs(across_m) > widths * width_m))
        add(chosen, low_m[chosen], high_m[chosen], count)
        left[chosen] = False
    # On the road itself, the lanes upwind and downwind of the receptor are summed apart.
    chosen = np.flatnonzero(left)
    cut_m = np.where(abs(across_m[chosen]) < width_m / 2, 0, across_m[chosen])
    add(chosen, low_m[chosen], cut_m, 8)
    add(chosen, cut_m, high_m[chosen], 8)
    owners, places, weights = zip(*parts, strict=True)
    return np.concatenate(owners), np.concatenate(places), np.concatenate(weights)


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
            min_diffusivity_m2_s = depth_m * _WAKE_GROWTH_MS
            return surface_plume(
                air, self.height_m, depth_m, min_diffusivity_m2_s, receptor_height_m
            )
        wind_ms = transport_wind_ms(air, self.height_m)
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
        wind_ms = transport_wind_ms(air, self.height_m)
        height_m = self.height_m + plume_rise_m(
            air, wind_ms, self.diameter_m, self.exit_ms, self.exit_c
        )
        return briggs_plume(air, curves.terrain, wind_ms, height_m, 0.0, receptor_height_m)


@dataclass(frozen=True)
class Road:
    """A straight piece of road. `rates` is in g/m/s: one value, or one for each hour."""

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

    def unit_concentrations(self, table: Floats, downwind_rad: float, receptors: Floats) -> Floats:
        return _along_road(table, downwind_rad, self.start, self.end, self.width_m, receptors)


@dataclass(frozen=True)
class Stack:
    """A point source. `rates` is in g/s: one value, or one for each hour."""

    name: str
    position: Point
    release: StackRelease
    rates: Floats

    @property
    def corners(self) -> list[Point]:
        return [self.position]

    def unit_concentrations(self, table: Floats, downwind_rad: float, receptors: Floats) -> Floats:
        return _at_stack(table, downwind_rad, self.position, receptors)


Source = Road | Stack
