"""A contour map with its roads and points, as a figure or as GeoJSON."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import contourpy
import msgspec
import numpy as np
from markupsafe import Markup

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files import pages
from kerbwatch.studies.dispersion.model import Mesh
from kerbwatch.studies.dispersion.sources import Road, Source
from kerbwatch.studies.geography import Plane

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
    """The filled contours between `levels`. Nothing is drawn where a value is NaN."""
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


@dataclass(frozen=True)
class Map:
    quantity: str  # with its unit
    bands: Sequence[Band]
    sources: Sequence[Source]
    point_kind: str
    points: Floats
    point_values: Mapping[str, Floats]  # the last is the one that the bands show
    plane: Plane | None
    extent: tuple[float, float, float, float] | None = None  # west, east, south, north

    def traces(self) -> list[dict[str, Any]]:
        """The bands, sources and points as Plotly traces."""
        traces = [
            _trace(band.label, [ring for polygon in band.polygons for ring in polygon])
            | {"fill": "toself", "fillcolor": band.colour, "line": {"width": 0}, "hoveron": "fills"}
            for band in self.bands
        ]
        roads = [np.array(each.corners) for each in self.sources if isinstance(each, Road)]
        stacks = [np.array(each.corners) for each in self.sources if not isinstance(each, Road)]
        if roads:
            traces.append(_trace("Roads", roads) | {"line": {"color": "#666", "width": 2}})
        if stacks:
            marker = {"color": "#666", "size": 11, "symbol": "triangle-up"}
            traces.append(_trace("Stacks", stacks) | {"mode": "markers", "marker": marker})
        if len(self.points):
            marker = {"color": "#0072b2", "size": 8, "line": {"color": "#fff", "width": 1}}
            shown = list(self.point_values.values())[-1]
            traces.append(
                _trace(self.point_kind.capitalize(), [self.points[:, :2]])
                | {"mode": "markers", "marker": marker, "hoverinfo": "text"}
                | {"text": [pages.cell_text(value) for value in shown.tolist()]}
            )
        return traces

    def layout(self) -> dict[str, Any]:
        east: dict[str, Any] = {"title": {"text": "Metres east"}, "constrain": "domain"}
        north = east | {"title": {"text": "Metres north"}, "scaleanchor": "x"}
        if self.extent:
            east["range"], north["range"] = self.extent[:2], self.extent[2:]
        legend = {"title": {"text": pages.plot_text(self.quantity)}, "traceorder": "reversed"}
        return {"xaxis": east, "yaxis": north, "legend": legend, "showlegend": True}

    def figure(self, caption: str) -> Markup:
        from plotly import graph_objects as go

        return pages.figure(go.Figure(self.traces(), self.layout()), caption, 560)

    def write_geojson(self, path: Path) -> str:
        """Writes the map and gives a note. It replaces only an earlier map, never an input."""
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(100)
            if start and b'"quantity"' not in start:
                raise KerbwatchError(f"{path}: is there already and is not a map; choose another")
        features = [
            _feature(
                "MultiPolygon",
                [[self._placed(ring) for ring in polygon] for polygon in band.polygons],
                {"kind": "contour", "low": band.low, "high": band.high, "fill": band.colour},
            )
            for band in self.bands
        ]
        for source in self.sources:
            line = self._placed(np.array(source.corners))
            features.append(
                _feature("LineString", line, {"kind": "road", "name": source.name})
                if isinstance(source, Road)
                else _feature("Point", line[0], {"kind": "stack", "name": source.name})
            )
        for row, place in enumerate(self._placed(self.points[:, :2])):
            values = {name: float(column[row]) for name, column in self.point_values.items()}
            features.append(_feature("Point", place, {"kind": self.point_kind, **values}))
        stamp = {"format": 1, "quantity": self.quantity}
        document = {"type": "FeatureCollection", "kerbwatch": stamp, "features": features}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(msgspec.json.encode(document))
        return f"Wrote {path}" + ("" if self.plane else ", in metres: it has no place on Earth")

    def _placed(self, metres: Floats) -> Any:
        return (self.plane.to_degrees(metres).round(7) if self.plane else metres.round(2)).tolist()


def _trace(name: str, lines: Sequence[Floats]) -> dict[str, Any]:
    points = [point for line in lines for point in [*line.round(2).tolist(), (None, None)]]
    east, north = map(list, zip(*points, strict=True))
    return {"type": "scatter", "mode": "lines", "name": name, "x": east, "y": north}


def _feature(kind: str, coordinates: Any, properties: Mapping[str, object]) -> dict[str, Any]:
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
