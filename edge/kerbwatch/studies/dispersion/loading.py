"""From a scenario file, and the files that it names, to a case."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from kerbwatch.files.tables import NO_OPTIONS, TableOptions
from kerbwatch.files.toml_files import read_toml
from kerbwatch.studies.dispersion.case import Case, Mesh
from kerbwatch.studies.dispersion.inventory_roads import InventoryRoads
from kerbwatch.studies.dispersion.plane import Plane
from kerbwatch.studies.dispersion.scenario import Grid, Scenario
from kerbwatch.studies.dispersion.sources import Curves, Road, Source, Stack, StackRelease
from kerbwatch.studies.dispersion.weather import Floats
from kerbwatch.studies.dispersion.weather_table import read_hours, stated_hour

_TRUSTED_M = 10_000


def load_case(path: Path, options: TableOptions = NO_OPTIONS) -> Case:
    scenario = read_toml(path, Scenario)
    notes: list[str] = []
    pollutant = (scenario.pollutant or ("nox" if scenario.no2 else "")).lower()
    origin = scenario.origin
    plane = Plane(origin.latitude, origin.longitude) if origin else None
    inventory = None
    if scenario.inventory:
        inventory = InventoryRoads(path.parent / scenario.inventory.file, notes)
        if plane is None:
            plane = inventory.centre()
            notes.append(f"x and y count from {plane.latitude:.6f}, {plane.longitude:.6f} [origin]")
    weather = scenario.weather
    clocks: list[datetime] = []
    if weather.file:
        hours, zone = read_hours(path.parent / weather.file, weather, plane, options, notes)
        clocks = [datetime.fromtimestamp(hour.start or 0, zone) for hour in hours]
    else:
        hours = [stated_hour(weather)]
    sources = _sources(scenario, clocks)
    if inventory and scenario.inventory and plane:
        sources += inventory.roads(scenario.inventory, pollutant, plane, clocks)
    receptors = np.array(scenario.receptors, float).reshape(-1, 3)
    corners = np.array([corner for source in sources for corner in source.corners])
    beyond = np.maximum(corners.min(0) - receptors[:, :2], receptors[:, :2] - corners.max(0))
    if (beyond > _TRUSTED_M).any():
        notes.append("some receptors are over 10 km from every source, beyond the model's range")
    return Case(
        scenario.title or path.stem,
        pollutant or None,
        sources,
        hours,
        receptors,
        _mesh(scenario.grid, corners) if scenario.grid else None,
        plane,
        Curves(scenario.spread, scenario.terrain),
        scenario.background_ug_m3,
        scenario.no2,
        notes,
    )


def _sources(scenario: Scenario, clocks: Sequence[datetime]) -> list[Source]:
    hours = [clock.hour for clock in clocks]

    def rates(rate: float, by_hour: list[float] | None) -> Floats:
        factors = np.array(by_hour or [1.0])
        return rate * (factors[hours] if by_hour and hours else factors.mean(keepdims=True))

    roads = [
        Road(
            link.name or f"link {number}",
            link.start,
            link.end,
            link.width_m,
            link.height_m,
            link.traffic_wake,
            rates(link.rate_g_per_m_s, link.by_hour),
        )
        for number, link in enumerate(scenario.links, 1)
    ]
    stacks = [
        Stack(
            stack.name or f"stack {number}",
            stack.position,
            StackRelease(stack.height_m, stack.diameter_m, stack.exit_ms, stack.exit_c),
            rates(stack.g_per_s, stack.by_hour),
        )
        for number, stack in enumerate(scenario.stacks, 1)
    ]
    return [*roads, *stacks]


def _mesh(grid: Grid, corners: Floats) -> Mesh:
    """By default, the sources and a margin around them."""
    margin_m = max(0.2 * float(np.ptp(corners, axis=0).max()), 200)
    low, high = corners.min(axis=0) - margin_m, corners.max(axis=0) + margin_m
    west, east = grid.x_m or (low[0], high[0])
    south, north = grid.y_m or (low[1], high[1])
    columns, rows = grid.points
    return Mesh(np.linspace(west, east, columns), np.linspace(south, north, rows), grid.height_m)
