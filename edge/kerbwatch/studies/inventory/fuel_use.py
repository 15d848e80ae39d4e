"""The fuel-use method: a year's emissions from numbers of vehicles and the fuel that they burn."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import Table
from kerbwatch.files.toml_files import suggestion
from kerbwatch.models.emissions import EmissionModel, FactorSet
from kerbwatch.models.emissions.factor_set import Fuel
from kerbwatch.models.emissions.fleet import Shares, default_members, fleet_keys
from kerbwatch.studies.columns import (
    FUEL_WORDS,
    amounts,
    known_words,
    notes_of,
    optional_amounts,
    without_total_rows,
)
from kerbwatch.studies.inventory.census import (
    IGNORE,
    MAX_SPEED_KMH,
    NO_EMISSIONS,
    TOTAL,
    ClassNames,
)
from kerbwatch.studies.results import Results, ResultTable, chart

STUDY_LOAD_FACTOR = 0.25
_LITRES = ("litres_per_year", "liters_per_year", "litres_a_year", "litres", "liters")
_DENSITIES_KG_L = {"petrol": 0.73, "diesel": 0.86}  # the Tehran master plan's


@dataclass(frozen=True)
class FuelUse:
    factor_set: FactorSet
    fleet: Mapping[str, Shares]
    names: ClassNames
    speed_kmh: float
    load_factor: float
    sulphur_percent: Mapping[str, float]


def is_fuel_use(table: Table) -> bool:
    return table.find(*_LITRES) is not None


def fuel_use_results(table: Table, method: FuelUse) -> Results:
    class_at = table.index("class", "category", "vehicle_class", "vehicle_type")
    name_at, fuel_at = table.find("name", "group"), table.index("fuel")
    table = without_total_rows(table, (class_at, name_at, fuel_at))
    factor_set = method.factor_set
    known = {v.fuel for name in factor_set.categories for v in factor_set.vehicles_of(name)}
    fuels = known_words(table, fuel_at, "fuel", sorted(filter(None, known)), FUEL_WORDS)
    for fuel in method.sulphur_percent.keys() - set(fuels):
        raise table.error(
            f"--sulphur names {fuel!r}, which no row burns; {suggestion(fuel, fuels)}"
        )
    vehicles = amounts(table, table.index("vehicles", "count", "number"))
    litres = vehicles * amounts(table, table.index(*_LITRES))
    km = litres * amounts(table, table.index("km_per_litre", "km_per_liter", "km_per_l"))
    km *= optional_amounts(table, ["load_factor"], method.load_factor, maximum=1)
    speeds = optional_amounts(table, ["speed_kmh", "speed"], method.speed_kmh, MAX_SPEED_KMH, "kmh")
    sulphur = optional_amounts(table, ["sulphur_percent", "sulfur_percent"], maximum=100)
    densities = optional_amounts(table, ["density_kg_l"], maximum=2)
    evaporated_g = vehicles * _evaporated_g(table)

    @cache
    def model(name: str, fuel: str) -> EmissionModel:
        keys = fleet_keys(default_members(factor_set, name))
        shares = {k: v for k, v in method.fleet.get(name, {}).items() if keys.get(k) != "fuel"}
        if keys.get(fuel) != "fuel":
            raise KerbwatchError(f"{factor_set.name} has no {fuel} {name}")
        return EmissionModel(factor_set, {name: {**shares, fuel: 1.0}})

    rows: list[dict[str, Any]] = []
    for row, (label, fuel) in enumerate(zip(table.text(class_at), fuels, strict=True)):
        name = method.names.find(label)
        if name is None:
            raise table.error(method.names.unknown(label), row, class_at)
        if name in (IGNORE, TOTAL, NO_EMISSIONS):
            table.note(f"rows of {label!r} are left out")
            continue
        try:
            rates = model(name, fuel).rates(name, float(speeds[row]))
            so2_g_l = _so2_g_per_l(method, fuel, sulphur[row], densities[row])
        except KerbwatchError as error:
            raise table.error(str(error), row) from None
        if model(name, fuel).depends_on_speed:
            table.note(f"rows with no speed_kmh are taken at {method.speed_kmh:g} km/h (--speed)")
        grams = {pollutant: km[row] * g_per_km for pollutant, g_per_km in rates.g_per_km.items()}
        if so2_g_l is not None:
            grams["so2"] = litres[row] * so2_g_l
            table.note(f"so2 of {fuel} comes from the sulphur of all the fuel burnt")
        if evaporated_g[row]:
            grams["evaporative_voc"] = evaporated_g[row]
            grams["voc"] = grams.get("voc", 0.0) + evaporated_g[row]
            table.note("voc includes evaporative_voc")
        rows.append(
            {
                "name": label if name_at is None else table.rows[row][name_at],
                "class": name,
                "fuel": fuel,
                "vehicles": float(vehicles[row]),
                "kg_per_year": {pollutant: float(g) / 1000 for pollutant, g in grams.items()},
            }
        )
    table.note(f"the load factor is {method.load_factor:g} unless a row has one (--load-factor)")
    return _results(table, rows, EmissionModel(factor_set, method.fleet).version)


def _evaporated_g(table: Table) -> np.ndarray:
    """The grams that evaporate from one vehicle in a year."""
    hours = optional_amounts(table, ["hours_per_year", "operating_hours"], maximum=8784)
    rates = optional_amounts(table, ["evaporative_g_per_hour"])
    for row in np.flatnonzero(np.isnan(hours) != np.isnan(rates))[:1]:
        raise table.error("evaporation needs hours_per_year and evaporative_g_per_hour", int(row))
    return np.nan_to_num(hours * rates)


def _so2_g_per_l(method: FuelUse, fuel: str, percent: float, density: float) -> float | None:
    of_set = method.factor_set.fuels.get(fuel, Fuel())
    sulphur = (
        method.sulphur_percent.get(fuel, of_set.sulphur_percent) if math.isnan(percent) else percent
    )
    kg_l = of_set.density_kg_l or _DENSITIES_KG_L.get(fuel) if math.isnan(density) else density
    if sulphur is not None and kg_l is None:
        raise KerbwatchError(f"the sulphur of {fuel} needs its density_kg_l")
    return Fuel(kg_l, sulphur).so2_g_per_l


def _results(table: Table, rows: list[dict[str, Any]], version: str) -> Results:
    pollutants = list(dict.fromkeys(p for row in rows for p in row["kg_per_year"]))
    kg = {p: [row["kg_per_year"].get(p) for row in rows] for p in pollutants}
    totals = {pollutant: sum(filter(None, values)) for pollutant, values in kg.items()}
    vehicles = sum(row["vehicles"] for row in rows)
    lines = [
        (row["name"], row["class"], row["fuel"], row["vehicles"], *map(row["kg_per_year"].get, kg))
        for row in rows
    ]
    lines.append(("total", "", "", vehicles, *totals.values()))
    headings = ["name", "class", "fuel", "vehicles", *(f"{p}_kg" for p in pollutants)]
    emitted = [pollutant for pollutant in pollutants if totals[pollutant]]
    shares: dict[str, Any] = {}
    for row in rows:
        own = np.array([100 * row["kg_per_year"].get(p, 0) / totals[p] for p in emitted])
        group = f"{row['class']}, {row['fuel']}"
        shares[group] = shares.get(group, 0) + own
    partial = [p for p, values in kg.items() if None in values and p != "evaporative_voc"]
    return Results(
        f"Emissions from fuel use in {table.path.name}",
        {
            "vehicles_per_year": vehicles,
            "tonnes_per_year": {pollutant: total / 1000 for pollutant, total in totals.items()},
            "factors": [version],
            "rows": rows,
        },
        [ResultTable("fuel_use", "A year by group of vehicles", headings, lines)],
        notes_of(table) + [f"{p} leaves out the rows that have no factor for it." for p in partial],
        lambda: [chart("Each group's share", emitted, shares, ("", "%"), bars=True)],
    )
