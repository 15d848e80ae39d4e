"""A contour map from spot readings: interpolated between them, and blank far from them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from kerbwatch.core.array_averaging import Floats, average_by
from kerbwatch.core.quantities import NOISE, averaging_of
from kerbwatch.core.units import symbol
from kerbwatch.files.tables import Table, quantity_of
from kerbwatch.studies.columns import find_quantity, shown_unit
from kerbwatch.studies.dispersion.maps import Map, contour_bands, even_levels
from kerbwatch.studies.dispersion.model import Mesh
from kerbwatch.studies.geography import Plane
from kerbwatch.studies.results import Results, ResultTable

_CELLS = 200


@dataclass(frozen=True)
class Survey:
    quantity: str
    points: Floats
    values: Floats  # the mean at each point
    readings: list[int]
    plane: Plane | None


def read_survey(table: Table, name: str) -> Survey:
    name = (quantity_of(name) or name) if table.find(name) is None else name
    column = table.find(name, catalogue=True)
    if column is None:
        raise table.error(f"no column {name!r} among {table.listed_headers()}")
    values = table.measurements(column)
    points, plane = _positions(table)
    kept = ~np.isnan(values) & ~np.isnan(points).any(axis=1)
    if not kept.all():
        table.note(f"left out {(~kept).sum()} rows that lack a position or a reading")
    points, slots = np.unique(points[kept].round(2), axis=0, return_inverse=True)
    if len(points) < 3:
        raise table.error(f"a map needs readings at three places or more, not {len(points)}")
    known = quantity_of(table.headers[column])
    stated = shown_unit(table, column, name)
    unit = "db" if known == NOISE else stated
    means = average_by(slots.ravel(), values[kept], len(points), averaging_of(known, unit))
    quantity = f"{known.upper()} {symbol(unit)}" if known and unit else table.headers[column]
    return Survey(quantity, points, means, np.bincount(slots.ravel()).tolist(), plane)


def _positions(table: Table) -> tuple[Floats, Plane | None]:
    north, east = table.find("latitude", "lat"), table.find("longitude", "lon", "lng", "long")
    if north is None or east is None:
        x = find_quantity(table, "x", "m", "east", "easting")
        y = find_quantity(table, "y", "m", "north", "northing")
        if x is None or y is None:
            raise table.error(
                f"no positions among {table.listed_headers()}; "
                "it needs latitude and longitude, or x and y (--column)"
            )
        return np.column_stack([x, y]), None
    degrees = np.column_stack([table.numbers(east), table.numbers(north)])
    if (wrong := (abs(degrees) > (180, 90)).any(axis=1)).any():
        raise table.error("this is not a position in degrees", int(wrong.argmax()))
    degrees[(degrees == 0).all(axis=1)] = np.nan  # what a receiver gives before its first fix
    fixed = degrees[~np.isnan(degrees).any(axis=1)]
    plane = Plane(*np.median(fixed, axis=0)[::-1].tolist()) if len(fixed) else Plane(0, 0)
    return plane.to_metres(degrees), plane


def survey_field(survey: Survey, reach_m: float | None) -> tuple[Mesh, Floats, float]:
    """The mesh, its values (NaN beyond the reach of every point), and the reach."""
    points, tree = survey.points, KDTree(survey.points)
    if reach_m is None:
        spacing_m = float(np.median(np.asarray(tree.query(points, 2)[0])[:, 1]))
        reach_m = float(f"{max(spacing_m, np.ptp(points, axis=0).max() / 50):.2g}")
    low, high = points.min(axis=0) - reach_m, points.max(axis=0) + reach_m
    mesh = Mesh(np.linspace(low[0], high[0], _CELLS), np.linspace(low[1], high[1], _CELLS), 0)
    cells = mesh.points()[:, :2]
    gaps_m, nearest = map(np.asarray, tree.query(cells, 2))
    # Outside the points' outline, or along one street, the two nearest points are blended.
    share = gaps_m[:, 0] ** 2 / (gaps_m**2).sum(axis=1)
    values = survey.values[nearest[:, 0]] * (1 - share) + survey.values[nearest[:, 1]] * share
    try:
        between = LinearNDInterpolator(points, survey.values)(cells)
        values = np.where(np.isnan(between), values, between)
    except QhullError:  # all on one line
        pass
    return mesh, np.where(gaps_m[:, 0] <= reach_m, values, np.nan), reach_m


def run_survey(table: Table, name: str, reach_m: float | None, geojson: Path | None) -> Results:
    survey = read_survey(table, name)
    mesh, values, reach_m = survey_field(survey, reach_m)
    levels = even_levels(survey.values)
    # A band leaves out its lower bound, and the lowest reading may lie just on it.
    lifted = np.maximum(values, np.nextafter(levels[0], np.inf))
    bands = contour_bands(mesh, lifted, levels)
    drawn = Map(
        survey.quantity, bands, [], "reading", survey.points, {"value": survey.values}, survey.plane
    )
    headings = ["x", "y", "value", "readings"]
    listed = zip(survey.points.tolist(), survey.values.tolist(), survey.readings, strict=True)
    rows = [(*place, value, count) for place, value, count in listed]
    document = {
        "quantity": survey.quantity,
        "reach_m": reach_m,
        "points": [dict(zip(headings, row, strict=True)) for row in rows],
    }
    grid = np.column_stack([mesh.points()[:, :2], values])[~np.isnan(values)]
    tables = [
        ResultTable("points", "Mean at each place", headings, rows),
        ResultTable("grid", "Between them", headings[:3], grid.tolist, False, False),
    ]
    notes = [*table.notes, f"nothing is drawn over {reach_m:g} m from a reading (--reach)"]
    if geojson:
        notes.append(drawn.write_geojson(geojson))
    caption = "Readings, and estimates between them"
    title = f"Survey of {survey.quantity}"
    return Results(title, document, tables, notes, lambda: [drawn.figure(caption)])
