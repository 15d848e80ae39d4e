"""Writes an inventory's links as GeoJSON, for maps and as the sources of `disperse`."""

from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.studies.inventory.census import Position
from kerbwatch.studies.inventory.totals import Inventory

FORMAT = 1


def write_geojson(inventory: Inventory, path: Path) -> list[str]:
    """One feature a line, so that a large network is never held whole. Gives notes."""
    days = inventory.days
    links = [at for at, hours in enumerate(days.counted_hours) if hours]
    unplaced = sum(not days.links[at].path for at in links)
    if unplaced == len(links):
        raise KerbwatchError(
            "--geojson needs coordinates: latitude and longitude, or a geometry column in WKT"
        )
    about = {"format": FORMAT, "factors": " ".join(inventory.versions), "days": inventory.year.days}
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as out:
        out.write(b'{"type":"FeatureCollection","kerbwatch":' + msgspec.json.encode(about))
        for number, at in enumerate(links):
            out.write(b",\n" if number else b',"features":[\n')
            out.write(msgspec.json.encode(_feature(inventory, at)))
        out.write(b"\n]}\n")
    return [f"Links with no coordinates in {path.name}: {unplaced:,}."] if unplaced else []


def _feature(inventory: Inventory, at: int) -> dict[str, Any]:
    link, pollutants = inventory.days.links[at], inventory.pollutants
    grams = inventory.g_per_km_h(at)
    by_day = {"average": np.average(grams, axis=0, weights=inventory.days_a_year)}
    by_day |= dict(zip(inventory.year.days, grams, strict=True))
    tonnes = zip(pollutants, inventory.link_tonnes[at].tolist(), strict=True)
    return {
        "type": "Feature",
        "geometry": _geometry(link.path),
        "properties": {
            "link": link.name,
            "length_km": link.length_km,
            "coverage": float(inventory.days.coverage[at]),
            "vehicles_per_year": round(inventory.vehicles[:, at].sum()),
            **{f"{p}_t_per_year": None if link.length_km is None else t for p, t in tonnes},
            "g_per_km_h": {
                kind: dict(zip(pollutants, hours.T.round(6).tolist(), strict=True))
                for kind, hours in by_day.items()
            },
        },
    }


def _geometry(path: tuple[Position, ...]) -> dict[str, Any] | None:
    if len(path) > 1:
        return {"type": "LineString", "coordinates": path}
    return {"type": "Point", "coordinates": path[0]} if path else None
