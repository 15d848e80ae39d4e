"""Reads a table of fuel use, and works out each source's emissions."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import Table, name_key
from kerbwatch.studies.cells import amounts, optional_amounts, without_total_rows, words
from kerbwatch.studies.stationary import quantities
from kerbwatch.studies.stationary.quantities import CONSTANTS, Amount

POLLUTANTS = ("sox", "nox", "co", "hc", "spm")
SECTOR_WORDS = {
    **dict.fromkeys(("refinery", "power_plant", "power_plants", "power_station"), "power"),
    **dict.fromkeys(("households", "residential", "domestic"), "household"),
    **dict.fromkeys(("industrial", "manufacturing"), "industry"),
    **{f"{name}s": name for name in CONSTANTS.evaporation},
}
_FUEL_WORDS = {
    "gasoline": "petrol",
    "diesel": "gas_oil",
    "gas": "natural_gas",
    "coal": "solid_fuel",
    "crude_oil": "crude",
    **dict.fromkeys(("heavy_fuel_oil", "hfo", "mazut"), "heavy_oil"),
}
_KINDS = ("area", "point", "sector_total")

Factors = dict[tuple[str, str], dict[str, float]]  # g/GJ, by sector and fuel


@dataclass(frozen=True)
class Source:
    row: int
    name: str
    kind: str
    sector: str
    fuel: str
    district: str
    activity: float  # GJ burnt, or for evaporation the kg of HC
    tonnes: dict[str, float]
    heating_share: float
    stack_height_m: float | None
    hours_per_year: float

    @property
    def burns(self) -> bool:
        return self.sector not in CONSTANTS.evaporation


def read_factors(table: Table) -> Factors:
    found = {p: table.find(f"{p}_g_gj", p) for p in POLLUTANTS}
    values = {p: amounts(table, at).tolist() for p, at in found.items() if at is not None}
    if not values:
        raise table.error(f"no factors, such as nox_g_gj, among {table.listed_headers()}")
    factors: Factors = {}
    for row, cells in enumerate(zip(table.text("sector"), table.text("fuel"), strict=True)):
        sector, fuel = ("_".join(cell.lower().split()) for cell in cells)
        if (sector, fuel) in factors:
            raise table.error(f"{fuel} in {sector} has factors in an earlier row", row)
        factors[sector, fuel] = {pollutant: column[row] for pollutant, column in values.items()}
    return factors


def read_sources(table: Table, factors: Factors) -> list[Source]:
    sector_at, fuel_at, kind_at = table.index("sector"), table.index("fuel"), table.find("source")
    name_at, unit_at = table.find("name"), table.index("unit", "units")
    table = without_total_rows(table, (sector_at, fuel_at, name_at if kind_at is None else None))
    known = [*dict.fromkeys(sector for sector, _ in factors), *CONSTANTS.evaporation]
    sectors = words(table, sector_at, "sector", known, SECTOR_WORDS)
    known = [*dict.fromkeys([*CONSTANTS.fuels, *(fuel for _, fuel in factors)]), "crude", "none"]
    fuels = words(table, fuel_at, "fuel", known, {**_FUEL_WORDS, "": "none"})
    kinds = ["area"] * len(table)
    if kind_at is not None:
        kinds = words(table, kind_at, "source", _KINDS, {"": "area"})
    district_at = table.find("district")
    values = amounts(table, table.index("amount", "quantity")).tolist()
    densities = optional_amounts(table, ["density_kg_l"], 0, most=2).tolist()
    sulphur = optional_amounts(table, ["sulphur_percent", "sulfur_percent"], most=100).tolist()
    heating = optional_amounts(table, ["heating_share"], most=1).tolist()
    heights = optional_amounts(table, ["effective_height_m"], 0, most=5000).tolist()
    hours = optional_amounts(table, ["hours_per_year"], 0, most=8784).tolist()

    sources = []
    for row, (cells, sector, fuel) in enumerate(zip(table.rows, sectors, fuels, strict=True)):
        if fuel == "crude" and name_key(cells[sector_at]) == "refinery":
            sector = "refining"
        try:
            amount = quantities.amount_in(values[row], cells[unit_at])
            if sector in CONSTANTS.evaporation:
                activity = _evaporated_kg(sector, fuel, amount, densities[row])
                tonnes = {"hc": activity / 1000}
            else:
                activity, tonnes = _burn(
                    factors, sector, fuel, amount, densities[row], sulphur[row]
                )
        except KerbwatchError as error:
            raise table.error(str(error), row) from None
        sources.append(
            Source(
                row=row,
                name=f"line {table.lines[row]}" if name_at is None else cells[name_at],
                kind="point" if heights[row] and kinds[row] == "area" else kinds[row],
                sector=sector,
                fuel=fuel,
                district="" if district_at is None else cells[district_at],
                activity=activity,
                tonnes=tonnes,
                heating_share=float(sector == "household")
                if math.isnan(heating[row])
                else heating[row],
                stack_height_m=heights[row] or None,
                hours_per_year=hours[row] or 8760,
            )
        )
    return _without_their_parts(table, sources)


def _evaporated_kg(sector: str, fuel: str, amount: Amount, density_kg_l: float) -> float:
    rule = CONSTANTS.evaporation[sector]
    if fuel not in (rule.fuel, "none"):
        raise KerbwatchError(
            f"evaporation from {sector} is known for {rule.fuel or 'no fuel'} only"
        )
    heat = CONSTANTS.fuels.get(rule.fuel or "")
    return rule.kg * amount.to(rule.per, density_kg_l or (heat.density_kg_l if heat else None))


def _burn(
    factors: Factors, sector: str, fuel: str, amount: Amount, density: float, sulphur: float
) -> tuple[float, dict[str, float]]:
    if (sector, fuel) not in factors:
        known = ", ".join(other for owner, other in factors if owner == sector)
        raise KerbwatchError(f"{sector} has no factors for {fuel}, only for {known} (--factors)")
    heat, g_per_gj = CONSTANTS.fuels.get(fuel), dict(factors[sector, fuel])
    if not math.isnan(sulphur):
        g_per_gj["sox"] = quantities.so2_g_per_gj(sulphur, heat, density)
    gj = quantities.energy_gj(amount, heat, density)
    return gj, {pollutant: gj * factor / 1e6 for pollutant, factor in g_per_gj.items()}


def _without_their_parts(table: Table, sources: list[Source]) -> list[Source]:
    """A sector's total keeps only the fuel that the other rows do not account for."""
    parts: dict[tuple[str, str], float] = defaultdict(float)
    for source in sources:
        parts[source.sector, source.fuel] += source.activity * (source.kind != "sector_total")
    for at, source in enumerate(sources):
        if source.kind != "sector_total":
            continue
        what = f"{source.fuel} in {source.sector}"
        if (source.sector, source.fuel) not in parts:
            raise table.error(f"{what} has a total in an earlier row", source.row)
        rest = source.activity - parts.pop((source.sector, source.fuel))
        if rest < -1e-9 * source.activity:
            raise table.error(
                f"the other rows of {what} add up to more than this total", source.row
            )
        kept = max(rest, 0) / (source.activity or 1)
        tonnes = {pollutant: kept * value for pollutant, value in source.tonnes.items()}
        sources[at] = replace(source, activity=max(rest, 0), tonnes=tonnes)
    return sources
