"""Speed traces from GPX files, and from positions in general."""

import json
import math
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.units import convert, symbol
from kerbwatch.files.user_files import read_limited
from kerbwatch.studies.cells import Floats
from kerbwatch.studies.drive.modes import Trace, are_gaps
from kerbwatch.studies.inventory.links import distance_km

MAX_BYTES = 100 * 2**20
FASTEST_KMH = 300
_TELLING_KM = 0.2  # over less than this, a receiver's scatter could pass for another unit
_UNIT_WITHIN = 0.15
_COMPARED_STEPS = 20_000


def unit_shown_by_positions(seconds: Floats, positions: Floats, speeds: Floats) -> str | None:
    """The unit in which recorded speeds add up to the distance between the positions."""
    known = np.flatnonzero((speeds >= 0) & ~np.isnan(positions).any(axis=1))[:_COMPARED_STEPS]
    if len(known) < 2:
        return None
    steps_s, means = np.diff(seconds[known]), (speeds[known][1:] + speeds[known][:-1]) / 2
    km = np.array([distance_km(*ends) for ends in pairwise(positions[known].tolist())])
    moving = (means > 0) & (steps_s > 0) & ~are_gaps(steps_s)
    moving &= km < np.maximum(steps_s, 1) * FASTEST_KMH / 3600
    if km[moving].sum() < _TELLING_KM:
        return None
    scale = 3600 * km[moving].sum() / (means * steps_s)[moving].sum()
    units = ("kmh", "ms", "mph")
    return next((u for u in units if abs(scale / convert(1.0, u, "kmh") - 1) < _UNIT_WITHIN), None)


def speeds_from_positions(
    name: str, seconds: Floats, positions: Floats, notes: list[str]
) -> Floats:
    """Each point gets the speed of the step that led to it. A jump or a gap gives NaN."""
    notes.append("Speeds come from positions, whose scatter adds to the changes of speed.")
    km = np.array([distance_km(*ends) for ends in pairwise(positions.tolist())])
    speeds = 3600 * km / np.diff(seconds)
    if jumps := int((speeds > FASTEST_KMH).sum()):
        notes.append(f"{name}: {jumps} jumps faster than {FASTEST_KMH} km/h are left out.")
    speeds = np.where((speeds > FASTEST_KMH) | are_gaps(np.diff(seconds)), np.nan, speeds)
    return np.concatenate([speeds[:1], speeds])


def read_gpx(path: Path, notes: list[str]) -> list[Trace]:
    """A trace for each track."""
    content = read_limited(path, MAX_BYTES)
    try:
        # Only numbers and times are read, so names in any code page may be garbled.
        text = content.decode(json.detect_encoding(content), "replace")
        root = ElementTree.fromstring(text.lstrip())
    except (ElementTree.ParseError, ValueError) as error:
        raise KerbwatchError(f"{path}: not valid GPX: {error}") from None
    tracks = [t for t in root.findall("{*}trk") if len(t.findall(".//{*}trkpt")) > 1]
    if not tracks:
        raise KerbwatchError(f"{path}: no recorded track; a route or waypoints have no speeds")
    return [
        _trace(path, track, f"{path.stem} {number}" if len(tracks) > 1 else path.stem, notes)
        for number, track in enumerate(tracks, 1)
    ]


def _trace(path: Path, track: ElementTree.Element, name: str, notes: list[str]) -> Trace:
    rows = []
    for number, point in enumerate(track.iterfind(".//{*}trkpt"), 1):
        try:
            rows.append(_point(point))
        except ValueError as error:
            raise KerbwatchError(f"{path}, point {number} of {name}: {error!s:.100}") from None
    points = np.array(rows)
    timed = np.unique(points[:, 0], return_index=True)[1]
    timed = timed[~np.isnan(points[timed, 0])]
    if len(timed) < 2:
        raise KerbwatchError(f"{path}: the points of {name} have no times, so no speeds")
    if len(timed) < len(points):
        notes.append(f"{name}: {len(points) - len(timed)} points with no new time are left out.")
    seconds, recorded = points[timed, 0], points[timed, 3]
    unit = unit_shown_by_positions(seconds, points[timed, 1:3], recorded) or "ms"
    if unit != "ms":
        notes.append(f"{name}: the positions show speeds to be in {symbol(unit)}, not m/s.")
    speeds = convert(recorded, unit, "kmh")
    if np.mean(speeds >= 0) < 0.5 or not (speeds > 0).any():
        speeds = speeds_from_positions(name, seconds, points[timed, 1:3], notes)
    known = (speeds >= 0) & (speeds <= FASTEST_KMH)  # phones write −1 for no speed
    return Trace(name, seconds[known], speeds[known])


def _point(point: ElementTree.Element) -> tuple[float, float, float, float]:
    """Unix seconds, longitude, latitude and m/s."""
    lon, lat = float(point.get("lon", "nan")), float(point.get("lat", "nan"))
    if not (abs(lon) <= 180 and abs(lat) <= 90):
        raise ValueError("it needs lat and lon in degrees")
    seconds = math.nan
    if text := point.findtext("{*}time", "").strip():
        moment = datetime.fromisoformat(text)
        seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return seconds, lon, lat, float(point.findtext(".//{*}speed", "").strip() or "nan")
