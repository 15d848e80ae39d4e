"""From a tail-pipe log to grams per kilometre, by the Tehran master plan's Pitot method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kerbwatch.core.quantities import GRAMS_PER_MOL
from kerbwatch.core.units import convert
from kerbwatch.files.tables import Table
from kerbwatch.studies import cells
from kerbwatch.studies.cells import Floats
from kerbwatch.studies.drive.modes import IDLE_KMH
from kerbwatch.studies.fitting.measurements import (
    Group,
    Measurements,
    Points,
    pollutant_columns,
    read_speeds,
    unit_key,
)

HEXANE_G_MOL = 86.18  # what a garage analyser reports HC as
WATER_PERCENT = 7.0
_PITOT_COEFFICIENT = 0.76
_GRAVITY_M_S2 = 9.80665
_BAND_KMH = 5
_FRACTIONS = {"percent": 1e-2, "pct": 1e-2, "vol": 1e-2, "ppm": 1e-6, "ppb": 1e-9}
_MASS_RATES = {"gs": 1.0, "gsec": 1.0, "mgs": 1e-3, "gh": 1 / 3600}


@dataclass(frozen=True)
class Pipe:
    diameter_mm: float | None
    water_percent: float = WATER_PERCENT
    hc_g_mol: float = HEXANE_G_MOL


def is_log(table: Table) -> bool:
    units = {unit_key(unit) for _, unit in pollutant_columns(table).values()}
    return bool(units & {*_FRACTIONS, *_MASS_RATES}) and "gkm" not in units


def dry_flow_l_s(
    temperature_c: Floats, pressure_mmhg: Floats, head_mm: Floats, area_m2: float, water: float
) -> Floats:
    """At 0 °C and 760 mmHg. `head_mm` is the dynamic pressure in millimetres of water."""
    to_normal = 273 / (273 + temperature_c) * pressure_mmhg / 760
    speed_ms = _PITOT_COEFFICIENT * np.sqrt(2 * _GRAVITY_M_S2 * head_mm / (1.3 * to_normal))
    return 1000 * speed_ms * area_m2 * to_normal * (1 - water)


def read_log(table: Table, groups: Sequence[Group], pipe: Pipe) -> Measurements:
    """A point for each band of speed: all its grams over all its distance."""
    speeds = read_speeds(table)
    numbers = {group: number for number, group in enumerate(dict.fromkeys(groups))}
    group_of_row = np.array([numbers[group] for group in groups])
    measured: Measurements = {}
    for pollutant, g_s in _mass_rates(table, pipe).items():
        known = ~np.isnan(g_s)
        if not known.all():
            table.note(f"{(~known).sum():,} rows lack a value that {pollutant} needs")
        if (idle := known & (speeds <= IDLE_KMH)).any():
            table.note(
                f"idling is not in the curves: {pollutant} {3600 * g_s[idle].mean():.4g} g/h"
            )
        for group, number in numbers.items():
            rows = known & ~idle & (group_of_row == number)
            if rows.any():
                band = np.unique(np.rint(speeds[rows] / _BAND_KMH), return_inverse=True)[1]
                kmh, grams = np.bincount(band, speeds[rows]), np.bincount(band, g_s[rows])
                measured[group, pollutant] = Points(kmh / np.bincount(band), 3600 * grams / kmh)
    if not measured:
        raise table.error("the vehicle never moves while its exhaust is measured")
    table.note(f"rows are taken as equally long, and summed in bands of {_BAND_KMH} km/h")
    return measured


def _mass_rates(table: Table, pipe: Pipe) -> dict[str, Floats]:
    rates, flow_l_s = {}, None
    for pollutant, (column, unit) in pollutant_columns(table).items():
        key = unit_key(unit)
        if key in _MASS_RATES:
            rates[pollutant] = cells.amounts(table, column, required=False) * _MASS_RATES[key]
            continue
        g_mol = pipe.hc_g_mol if pollutant == "voc" else GRAMS_PER_MOL.get(pollutant)
        if key not in _FRACTIONS or g_mol is None:
            raise table.error(f"unknown unit {unit!r}; use %, ppm or g/s (--unit)", column=column)
        if pollutant == "voc":
            table.note(f"HC is taken to weigh {g_mol:g} g/mol (--hc-g-mol)")
        flow_l_s = _flow_l_s(table, pipe) if flow_l_s is None else flow_l_s
        fractions = cells.amounts(table, column, required=False, most=1 / _FRACTIONS[key])
        rates[pollutant] = flow_l_s * fractions * _FRACTIONS[key] * g_mol / 22.4
    return rates


def _flow_l_s(table: Table, pipe: Pipe) -> Floats:
    if pipe.diameter_mm is None:
        raise table.error("concentrations need the exhaust's flow, so give --pipe-mm")

    def measure(name: str, unit: str, span: tuple[float, float], *others: str) -> Floats:
        column = cells.find_measure(table, name, *others)
        column = table.index(name) if column is None else column
        values = convert(table.numbers(column), cells.unit_of(table, column, name, unit), unit)
        for row in np.flatnonzero((values < span[0]) | (values > span[1]))[:1]:
            cause = f"{values[row]:g} {unit} is outside {span[0]:g} to {span[1]:g}"
            raise table.error(cause, int(row), column)
        return values

    head_at = cells.find_measure(table, "dynamic_pressure", "dynamic_pressure_mmh2o")
    head_at = table.index("dynamic_pressure") if head_at is None else head_at
    head_mm = cells.amounts(table, head_at, required=False)
    if cells.stated_unit(table, head_at, "dynamic_pressure") in (None, "mm", "mmh2o"):
        table.note("the dynamic pressure is in mm of water (--unit dynamic_pressure=Pa)")
    else:
        head_mm *= cells.unit_scale(table, head_at, "dynamic_pressure", "Pa") / _GRAVITY_M_S2
    return dry_flow_l_s(
        measure("temperature", "c", (-50, 1200), "gas_temperature", "exhaust_temperature"),
        measure("pressure", "mmHg", (300, 1200)),
        head_mm,
        math.pi * (pipe.diameter_mm / 2000) ** 2,
        pipe.water_percent / 100,
    )
