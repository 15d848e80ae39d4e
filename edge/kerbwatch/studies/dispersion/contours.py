"""Bands of equal concentration, as polygons in metres."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import contourpy
import numpy as np

from kerbwatch.studies.dispersion.case import Mesh
from kerbwatch.studies.dispersion.weather import Floats

# ColorBrewer's YlOrRd, which keeps its order in grey and for colour-blind readers.
_COLOURS = ("#ffffcc", "#ffeda0", "#fed976", "#feb24c", "#fd8d3c", "#fc4e2a", "#e31a1c", "#b10026")
_ROUND = np.array([step * 10.0**power for power in range(-12, 16) for step in (1, 2, 5)])


@dataclass(frozen=True)
class Band:
    low: float
    high: float
    colour: str
    polygons: list[list[Floats]]  # each an outline, then its holes

    @property
    def label(self) -> str:
        return f"{self.low:,.8g} to {self.high:,.8g}"


def falling_levels(values: Floats, background: float = 0.0) -> list[float]:
    """Steps of 1, 2 and 5 above the background, since a plume thins out a hundredfold."""
    top = int(np.searchsorted(_ROUND, values.max() - background))
    steps = _ROUND[max(top - len(_COLOURS), 0) : top + 1]
    return sorted({float(f"{background + step:.10g}") for step in steps})


def even_levels(values: Floats) -> list[float]:
    low, high = float(values.min()), float(values.max())
    step = _ROUND[np.searchsorted(_ROUND, (high - low or abs(high) or 1) / (len(_COLOURS) - 2))]
    counts = np.arange(np.floor(low / step), np.floor(high / step) + 2)
    return [float(f"{count * step:.10g}") for count in counts]


def contour_bands(mesh: Mesh, values: Floats, levels: list[float]) -> list[Band]:
    """Nothing is drawn where a value is NaN."""
    field = np.ma.masked_invalid(values.reshape(len(mesh.y_m), len(mesh.x_m)))
    tracer = contourpy.contour_generator(mesh.x_m, mesh.y_m, field, fill_type="OuterOffset")
    shades = np.linspace(0, len(_COLOURS) - 1, len(levels) - 1).round().astype(int)
    bands = []
    for shade, (low, high) in zip(shades, pairwise(levels), strict=True):
        traced: Any = tracer.filled(low, high)
        polygons = [np.split(points, ends[1:-1]) for points, ends in zip(*traced, strict=True)]
        if polygons:
            bands.append(Band(low, high, _COLOURS[shade], polygons))
    return bands
