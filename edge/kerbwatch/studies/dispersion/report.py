"""A case's outcome as tables, a document and a map."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from markupsafe import Markup

from kerbwatch.core.times import iso_time
from kerbwatch.studies.dispersion.case import Case, Outcome
from kerbwatch.studies.dispersion.contours import contour_bands, falling_levels
from kerbwatch.studies.dispersion.maps import Map
from kerbwatch.studies.dispersion.weather import Floats
from kerbwatch.studies.results import Results, ResultTable, Row


def outcome_map(case: Case, outcome: Outcome) -> Map:
    """Of NO₂ where that was asked for."""
    key, name, background = "ug_m3", (case.pollutant or "").upper(), case.background_ug_m3
    if case.no2:
        key, name, background = "no2_ug_m3", "NO₂", case.no2.background_ug_m3
    bands, extent = [], None
    if mesh := case.mesh:
        values = outcome.grid[key]
        bands = contour_bands(mesh, values, falling_levels(values, background))
        west, east = mesh.x_m[[0, -1]].tolist()
        south, north = mesh.y_m[[0, -1]].tolist()
        extent = (west, east, south, north)
    quantity = f"{name} µg/m³".strip()
    return Map(
        quantity, bands, case.sources, "receptor", case.receptors, outcome.receptors, case.plane,
        extent,
    )  # fmt: skip


def dispersion_results(case: Case, outcome: Outcome) -> Results:
    at_receptors = dict(outcome.receptors)
    if len(case.hours) > 1:
        at_receptors |= {f"max_{name}": rows.max(axis=0) for name, rows in outcome.hourly.items()}
    headings, rows = _listed(case.receptors, at_receptors)
    document: dict[str, Any] = {
        "receptors": [dict(zip(headings, row, strict=True)) for row in rows],
        "pollutant": case.pollutant,
        "hours": len(case.hours),
        "calm_hours": sum(hour.air.calm for hour in case.hours),
    }
    span = f"mean of {len(case.hours):,} hours"
    if len(case.hours) == 1:
        air = case.hours[0].air
        span = f"one hour of class {air.stability}"
        document["weather"] = {
            "stability": air.stability,
            "friction_ms": air.friction_ms,
            "obukhov_m": 1 / air.inverse_obukhov_per_m if air.inverse_obukhov_per_m else None,
            "mixing_height_m": air.mixing_height_m,
        }
    tables = [ResultTable("receptors", "At the receptors", headings, rows)] if rows else []
    if mesh := case.mesh:
        points = mesh.points()
        document["grid"] = {"x": mesh.x_m.tolist(), "y": mesh.y_m.tolist(), "z": mesh.height_m} | {
            name: values.reshape(len(mesh.y_m), -1).tolist()
            for name, values in outcome.grid.items()
        }
        top = [outcome.grid["ug_m3"].argmax()]
        highest = _listed(points[top], {name: each[top] for name, each in outcome.grid.items()})
        tables += [
            ResultTable("highest", "The grid's highest point", *highest),
            ResultTable(
                "grid", "On the grid", highest[0], lambda: _listed(points, outcome.grid)[1],
                printed=False, on_page=False,
            ),
        ]  # fmt: skip
    if outcome.hourly and rows and case.hours[0].start is not None:
        tables.append(_hourly_table(case, outcome))

    def figures() -> list[Markup]:
        return [outcome_map(case, outcome).figure(f"Estimated concentration, {span}")]

    title = f"{case.title}: estimated concentrations, {span}"
    main = "grid" if case.mesh else "receptors"
    return Results(title, document, tables, outcome.notes, figures, main)


def _listed(points: Floats, values: dict[str, Floats]) -> tuple[list[str], list[Row]]:
    return ["x", "y", "z", *values], np.column_stack([points, *values.values()]).tolist()


def _hourly_table(case: Case, outcome: Outcome) -> ResultTable:
    def rows() -> Iterator[Row]:
        for index, hour in enumerate(case.hours):
            weather = (iso_time(hour.start or 0), hour.air.stability, int(hour.air.calm))
            values = {name: each[index] for name, each in outcome.hourly.items()}
            for row in _listed(case.receptors, values)[1]:
                yield (*weather, *row)

    headings = ["time", "stability", "calm", "x", "y", "z", *outcome.hourly]
    return ResultTable("hours", "Hour by hour", headings, rows, printed=False, on_page=False)
