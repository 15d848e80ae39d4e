"""Roads from the GeoJSON that `kerbwatch inventory` writes."""

import json
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import day_numbers
from kerbwatch.files.toml_files import suggestion
from kerbwatch.files.user_files import read_limited
from kerbwatch.studies.dispersion.plane import Plane
from kerbwatch.studies.dispersion.scenario import DayShape, Inventory
from kerbwatch.studies.dispersion.sources import Road
from kerbwatch.studies.dispersion.weather import Floats

_MAX_BYTES = 200 * 2**20
_Line = Annotated[list[Annotated[list[float], Meta(min_length=2)]], Meta(min_length=2)]


class _Stamp(Struct):
    format: Literal[1]


class _Properties(Struct):
    link: str
    g_per_km_h: dict[str, dict[str, DayShape]]


class _Geometry(Struct):
    type: str
    coordinates: Any = None


class _Feature(Struct):
    geometry: _Geometry | None
    properties: _Properties


class _Collection(Struct):
    kerbwatch: _Stamp
    features: list[_Feature]


class InventoryRoads:
    def __init__(self, path: Path, notes: list[str]) -> None:
        self._path = path
        self._lines: list[tuple[_Properties, Floats]] = []
        unplaced = []
        try:
            saved = read_limited(path, _MAX_BYTES)
            content = saved.decode(json.detect_encoding(saved))
            for feature in msgspec.json.decode(content, type=_Collection).features:
                if feature.geometry and feature.geometry.type == "LineString":
                    line = msgspec.convert(feature.geometry.coordinates, _Line)
                    self._lines.append((feature.properties, np.array([at[:2] for at in line])))
                else:
                    unplaced.append(feature.properties.link)
        except UnicodeDecodeError:
            raise KerbwatchError(f"{path}: not UTF-8; save the file as UTF-8") from None
        except (msgspec.DecodeError, RecursionError) as error:
            cause = f"not as `kerbwatch inventory --geojson` writes it: {error}"
            raise KerbwatchError(f"{path}: {cause}") from None
        if not self._lines:
            raise KerbwatchError(f"{path}: no link has a line; give the links their coordinates")
        if unplaced:
            named = ", ".join(unplaced[:10]) + (", …" if len(unplaced) > 10 else "")
            notes.append(f"left out {len(unplaced)} links that have no line on the map: {named}")

    def centre(self) -> Plane:
        first = Plane(*self._lines[0][1][0, ::-1].tolist())
        metres = first.to_metres(np.vstack([line for _, line in self._lines]))
        return Plane(*first.to_degrees(metres.mean(axis=0))[::-1].tolist())

    def roads(
        self, settings: Inventory, pollutant: str, plane: Plane, clocks: Sequence[datetime]
    ) -> list[Road]:
        """With no `clocks`, each road emits its mean for the year."""
        rest_days = day_numbers(settings.rest_days)
        hours = np.array([clock.hour for clock in clocks], int)
        resting = np.array([clock.weekday() in rest_days for clock in clocks], bool)
        roads = []
        for link, line in self._lines:
            usual = link.g_per_km_h.get("average", {})
            if pollutant not in usual:
                raise KerbwatchError(
                    f"{self._path}: link {link.link} has no {pollutant!r}; "
                    + suggestion(pollutant, usual)
                )
            working, rest = (
                np.array(link.g_per_km_h.get(day, {}).get(pollutant, usual[pollutant]))
                for day in ("weekday", "weekend")
            )
            by_hour = np.where(resting, rest[hours], working[hours])
            rates = (by_hour if clocks else np.mean(usual[pollutant], keepdims=True)) / 3.6e6
            roads += [
                Road(link.link, start, end, settings.width_m, settings.height_m, True, rates)
                for start, end in pairwise((x, y) for x, y in plane.to_metres(line).tolist())
                if start != end
            ]
        return roads
