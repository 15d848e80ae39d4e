"""A contour map with its roads and points, as a figure or as GeoJSON."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from markupsafe import Markup

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files import pages
from kerbwatch.studies.dispersion.contours import Band
from kerbwatch.studies.dispersion.plane import Plane
from kerbwatch.studies.dispersion.sources import Road, Source
from kerbwatch.studies.dispersion.weather import Floats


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
        """As Plotly takes them."""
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
        """Returns a note for the user. It replaces only an earlier map, never an input."""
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
