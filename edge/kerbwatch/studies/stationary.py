"""Emissions of plants, industry and households: fuel energy × factor, and evaporation."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from markupsafe import Markup
from msgspec import Struct

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import Table, TableOptions, name_key, read_table
from kerbwatch.files.toml_files import read_toml
from kerbwatch.files.user_files import read_json
from kerbwatch.models.emissions.factor_set import shares_add_up
from kerbwatch.studies.columns import (
    amounts,
    known_words,
    notes_of,
    optional_amounts,
    without_total_rows,
)
from kerbwatch.studies.data import study_file
from kerbwatch.studies.heating import daily_temperatures, degree_days
from kerbwatch.studies.results import Results, ResultTable, chart, in_words

_WORDS = {"thousand": 1e3, "million": 1e6, "billion": 1e9}
_MULTIPLE = re.compile(
    r"[x×]?(?:10(?:\^|\*\*)(?P<power>\d\d?)|1e\+?(?P<exponent>\d\d?)|(?P<plain>1(?:,?000)+)"
    r"|(?P<word>thousand|million|billion))?[x×*_]?(?P<unit>.*?)(?:/(?:year|yr|y|a)|peryear)?"
)

_POLLUTANTS = ("sox", "nox", "co", "hc", "spm")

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

_ANY_SECTOR = ""
_NO_DISTRICT = "(no district)"

Shares = dict[str, dict[str, float]]  # by sector, then by district

STACK_K = 3.0
_NM3_PER_TONNE_SO2 = 1000 * 22.4 / 64
_ROAD_KEYS = {"sox": "so2", "nox": "nox", "co": "co", "hc": "voc", "spm": "pm10"}
_HEADINGS = [f"{pollutant}_t" for pollutant in _POLLUTANTS]
Tonnes = Mapping[str, float]
_MAX_INVENTORY_BYTES = 200 * 2**20


class HeatValue(Struct, frozen=True):
    kcal: float
    per: str
    density_kg_l: float | None = None


class Evaporation(Struct, frozen=True):
    kg: float
    per: str
    fuel: str | None = None


class _Constants(Struct):
    gj_per_kcal: float
    fuels: dict[str, HeatValue]
    evaporation: dict[str, Evaporation]


_CONSTANTS = read_toml(study_file("stationary-constants.toml"), _Constants)
_KCAL = _CONSTANTS.gj_per_kcal
# Spellings, by the unit that they are brought to and the factor that does it.
_SPELLINGS = {
    ("l", 1.0): "l litre liter ltr lt",
    ("l", 1e3): "kl kilolitre kiloliter m3 nm3 sm3 cubicmetre cubicmeter",
    ("l", 158.987): "bbl barrel",
    ("kg", 1.0): "kg kilogram",
    ("kg", 1e3): "t tonne metricton",
    ("kg", 1e6): "kt kilotonne",
    ("gj", _KCAL): "kcal",
    ("gj", _KCAL * 1e3): "mcal",
    ("gj", _KCAL * 1e6): "gcal",
    ("gj", _KCAL * 1e7): "toe",
    ("gj", 1e-3): "mj",
    ("gj", 1.0): "gj gigajoule",
    ("gj", 1e3): "tj",
    ("gj", 1e6): "pj",
    ("gj", 3.6e-3): "kwh",
    ("gj", 3.6): "mwh",
    ("gj", 3.6e3): "gwh",
    ("units", 1.0): "unit shop establishment each",
}
_UNITS = {word: unit for unit, spellings in _SPELLINGS.items() for word in spellings.split()}


class Amount(NamedTuple):
    value: float
    unit: str  # l, kg, gj or units

    def to(self, unit: str, density_kg_l: float | None) -> float:
        if unit == "m3" and self.unit == "l":
            return self.value / 1000
        if self.unit == unit:
            return self.value
        if {self.unit, unit} != {"l", "kg"}:
            raise KerbwatchError(f"this takes an amount in {unit}, not in {self.unit}")
        if not density_kg_l:
            raise KerbwatchError(f"turning {self.unit} into {unit} needs a column density_kg_l")
        return self.value * density_kg_l if unit == "kg" else self.value / density_kg_l


def _amount_in(value: float, unit: str) -> Amount:
    """Parses an amount. `unit` may begin with a multiple: `10^10 kcal`, `million m³`."""
    text = re.sub("(?<=10)(?=[⁰¹²³⁴-⁹])", "^", unit, count=1)
    text = re.sub(r"\s|\^(?=3$)", "", unicodedata.normalize("NFKC", text).casefold())
    match = _MULTIPLE.fullmatch(text)
    found = match and (_UNITS.get(match["unit"]) or _UNITS.get(match["unit"].removesuffix("s")))
    if not match or not found:
        raise KerbwatchError(
            f"unknown unit {unit!r}; use l, kl, m3, kg, t, kcal, Gcal, MJ, GJ, TJ, kWh, MWh, toe "
            "or units, with any multiple such as 10^10 in front"
        )
    multiple = 10.0 ** int(match["power"] or match["exponent"] or 0) * _WORDS.get(match["word"], 1)
    multiple *= float((match["plain"] or "1").replace(",", ""))
    return Amount(value * multiple * found[1], found[0])


def _energy_gj(amount: Amount, heat: HeatValue | None, density_kg_l: float | None) -> float:
    if amount.unit == "gj":
        return amount.value
    if heat is None:
        raise KerbwatchError("this fuel has no heat value here, so give its energy, such as GJ")
    return amount.to(heat.per, density_kg_l or heat.density_kg_l) * heat.kcal * _KCAL


def _so2_g_per_gj(sulphur_percent: float, heat: HeatValue | None, density: float | None) -> float:
    """The SO₂ from a fuel's sulphur, whose mass doubles as it burns."""
    if heat is None or heat.per == "m3":
        raise KerbwatchError("sulphur_percent is by weight, for the known liquid and solid fuels")
    return 2 * 1000 * sulphur_percent / 100 / _energy_gj(Amount(1.0, "kg"), heat, density)


_SECTOR_WORDS = {
    **dict.fromkeys(("refinery", "power_plant", "power_plants", "power_station"), "power"),
    **dict.fromkeys(("households", "residential", "domestic"), "household"),
    **dict.fromkeys(("industrial", "manufacturing"), "industry"),
    **{f"{name}s": name for name in _CONSTANTS.evaporation},
}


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
        return self.sector not in _CONSTANTS.evaporation


def _read_factors(table: Table) -> Factors:
    found = {p: table.find(f"{p}_g_gj", p) for p in _POLLUTANTS}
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


def _read_sources(table: Table, factors: Factors) -> list[Source]:
    sector_at, fuel_at, kind_at = table.index("sector"), table.index("fuel"), table.find("source")
    name_at, amount_at = table.find("name"), table.index("amount", "quantity")
    table = without_total_rows(table, (sector_at, fuel_at, name_at if kind_at is None else None))
    known = [*dict.fromkeys(sector for sector, _ in factors), *_CONSTANTS.evaporation]
    sectors = known_words(table, sector_at, "sector", known, _SECTOR_WORDS)
    known = [*dict.fromkeys([*_CONSTANTS.fuels, *(fuel for _, fuel in factors)]), "crude", "none"]
    fuels = known_words(table, fuel_at, "fuel", known, {**_FUEL_WORDS, "": "none"})
    kinds = ["area"] * len(table)
    if kind_at is not None:
        kinds = known_words(table, kind_at, "source", _KINDS, {"": "area"})
    district_at = table.find("district")
    values = amounts(table, amount_at).tolist()
    unit = table.unit_option(amount_at, "amount", "quantity")
    if unit and table.find("unit", "units") is not None:
        table.note("--unit overrules the unit that each row states")
    units = [unit] * len(table) if unit else table.text(table.index("unit", "units"))
    densities = optional_amounts(table, ["density_kg_l"], 0, maximum=2).tolist()
    sulphur = optional_amounts(table, ["sulphur_percent", "sulfur_percent"], maximum=100).tolist()
    heating = optional_amounts(table, ["heating_share"], maximum=1).tolist()
    heights = optional_amounts(table, ["effective_height_m"], 0, maximum=5000, unit="m").tolist()
    hours = optional_amounts(table, ["hours_per_year"], 0, maximum=8784).tolist()

    sources = []
    for row, (cells, sector, fuel) in enumerate(zip(table.rows, sectors, fuels, strict=True)):
        if fuel == "crude" and name_key(cells[sector_at]) == "refinery":
            sector = "refining"
        try:
            amount = _amount_in(values[row], units[row])
            if sector in _CONSTANTS.evaporation:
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
    return _without_double_counting(table, sources)


def _evaporated_kg(sector: str, fuel: str, amount: Amount, density_kg_l: float) -> float:
    rule = _CONSTANTS.evaporation[sector]
    if fuel not in (rule.fuel, "none"):
        raise KerbwatchError(
            f"evaporation from {sector} is known for {rule.fuel or 'no fuel'} only"
        )
    heat = _CONSTANTS.fuels.get(rule.fuel or "")
    return rule.kg * amount.to(rule.per, density_kg_l or (heat.density_kg_l if heat else None))


def _burn(
    factors: Factors, sector: str, fuel: str, amount: Amount, density: float, sulphur: float
) -> tuple[float, dict[str, float]]:
    if (sector, fuel) not in factors:
        known = ", ".join(other for owner, other in factors if owner == sector)
        raise KerbwatchError(f"{sector} has no factors for {fuel}, only for {known} (--factors)")
    heat, g_per_gj = _CONSTANTS.fuels.get(fuel), dict(factors[sector, fuel])
    if not math.isnan(sulphur):
        g_per_gj["sox"] = _so2_g_per_gj(sulphur, heat, density)
    gj = _energy_gj(amount, heat, density)
    return gj, {pollutant: gj * factor / 1e6 for pollutant, factor in g_per_gj.items()}


def _without_double_counting(table: Table, sources: list[Source]) -> list[Source]:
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


_SECTORS = {name_key(word): name_key(sector) for word, sector in _SECTOR_WORDS.items()}


def _read_shares(table: Table) -> Shares:
    """Reads rows of district, sector and `units` or `share`, or a column for each sector."""
    district_at, sector_at = table.index("district"), table.find("sector")
    table = without_total_rows(table, (district_at, sector_at))
    share_at = table.find("share", "percent")
    value_at = table.find("units", "count") if share_at is None else share_at
    others = [at for at in range(len(table.headers)) if at != district_at and table.is_numeric(at)]
    units: Shares = defaultdict(dict)
    first_rows: dict[str, int] = {}
    for at in others if value_at is None else [value_at]:
        for row, value in enumerate(amounts(table, at).tolist()):
            word = _ANY_SECTOR if sector_at is None else table.rows[row][sector_at]
            key = name_key(table.headers[at] if value_at is None else word)
            sector, district = _SECTORS.get(key, key), table.rows[row][district_at]
            if district in units[sector]:
                raise table.error(f"{district} stands in an earlier row too", row)
            units[sector][district] = value
            first_rows.setdefault(sector, row)
    for sector, values in units.items():
        if share_at is not None and not shares_add_up(values.values()):
            cause = f"the shares from here on add up to {sum(values.values()):g}, not to 1 or 100"
            raise table.error(cause, first_rows[sector], share_at)
    return {
        sector: {district: value / sum(values.values()) for district, value in values.items()}
        for sector, values in units.items()
        if any(values.values())
    }


def _by_district(
    sources: Sequence[Source], shares: Shares, table: Table | None
) -> dict[str, dict[str, float]]:
    """Each district's tonnes a year. A point source is never shared out."""
    tonnes: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for source in sources:
        own = {source.district or _NO_DISTRICT: 1.0}
        if table is not None and not source.district and source.kind != "point":
            own = shares.get(name_key(source.sector)) or shares.get(_ANY_SECTOR) or {}
            if not own:
                raise table.error(f"no district has units of {source.sector}, for {source.name}")
        for district, share in own.items():
            for pollutant, value in source.tonnes.items():
                tonnes[district][pollutant] += share * value
    return {district: dict(values) for district, values in tonnes.items()}


class _RoadInventory(Struct):
    tonnes_per_year: dict[str, float | None]
    vehicles_per_year: float


def read_road_tonnes(path: Path) -> dict[str, float]:
    what = "the output of `inventory --json`"
    tonnes = read_json(path, _RoadInventory, _MAX_INVENTORY_BYTES, what).tonnes_per_year
    return {own: value for own, key in _ROAD_KEYS.items() if (value := tonnes.get(key)) is not None}


def _sum(parts: Iterable[Tonnes]) -> dict[str, float]:
    parts = list(parts)
    found = [pollutant for pollutant in _POLLUTANTS if any(pollutant in part for part in parts)]
    return {pollutant: sum(part.get(pollutant, 0.0) for part in parts) for pollutant in found}


def _grouped(sources: Iterable[Source], key: Callable[[Source], str]) -> dict[str, list[Source]]:
    groups = defaultdict(list)
    for source in sources:
        groups[key(source)].append(source)
    return groups


def _rows(tonnes: Mapping[str, Tonnes]) -> list[Sequence[object]]:
    return [(name, *map(values.get, _POLLUTANTS)) for name, values in tonnes.items()]


class Report:
    """Builds the results: sectors and sources first, then a part from each `add_` method."""

    def __init__(self, sources: Sequence[Source], roads: Tonnes | None) -> None:
        self._sources = sources
        groups = _grouped(sources, lambda source: source.sector)
        sectors = {name: _sum(each.tonnes for each in group) for name, group in groups.items()}
        total = _sum(sectors.values())
        self._notes: list[str] = []
        if roads is not None:
            sectors["roads"] = dict(roads)
            self._notes.append("The roads' so2, voc and pm10 stand beside sox, hc and spm.")
            if lacking := [pollutant for pollutant in total if pollutant not in roads]:
                self._notes.append(f"The shares of {', '.join(lacking)} lack the roads' part.")
        whole = _sum(sectors.values())
        shares = {
            name: {p: 100 * value / whole[p] for p, value in tonnes.items() if whole[p]}
            for name, tonnes in sectors.items()
        }
        self._document: dict[str, Any] = {
            "tonnes_per_year": total,
            "sectors": {
                name: {"tonnes_per_year": sectors[name], "percent": shares[name]}
                for name in sectors
            },
            "sources": [
                {
                    "name": source.name,
                    "source": source.kind,
                    "sector": source.sector,
                    "fuel": source.fuel,
                    "gj": source.activity if source.burns else None,
                    "tonnes_per_year": source.tonnes,
                }
                for source in sources
            ],
        }
        keys = ("name", "source", "sector", "fuel", "gj")
        lines = [
            (*(each[key] for key in keys), *map(each["tonnes_per_year"].get, _POLLUTANTS))
            for each in self._document["sources"]
        ]
        by_sector = _rows({**sectors, "total": whole})
        self._tables = [
            ResultTable("sectors", "A year by sector", ["sector", *_HEADINGS], by_sector),
            ResultTable(
                "shares", "Each sector's share, %", ["sector", *_POLLUTANTS], _rows(shares)
            ),
            ResultTable("sources", "By source", [*keys, *_HEADINGS], lines),
        ]
        bars = {name: list(map(percent.get, _POLLUTANTS)) for name, percent in shares.items()}
        names = [in_words(pollutant) for pollutant in _POLLUTANTS]
        self._figures: list[Callable[[], Markup]] = [
            lambda: chart("Each sector's share", names, bars, ("", "%"), bars=True)
        ]

    def add_stacks(self, k: float) -> None:
        """Compares each stack's SOx with its limit. Rows with one name share a stack."""
        stacks = []
        for name, group in _grouped(self._sources, lambda source: source.name).items():
            heights = {source.stack_height_m for source in group if source.stack_height_m}
            if len(heights) > 1:
                raise KerbwatchError(f"{name} has several stack heights; name each stack apart")
            for height_m in heights:
                hours = min(source.hours_per_year for source in group)
                flow = (
                    _sum(each.tonnes for each in group).get("sox", 0) * _NM3_PER_TONNE_SO2 / hours
                )
                limit = k * 1e-3 * height_m**2
                stacks.append((name, height_m, flow, limit, flow > limit))
        if stacks:
            keys = ("name", "effective_height_m", "sox_nm3_h", "limit_nm3_h", "exceeds")
            self._document["stacks"] = [dict(zip(keys, stack, strict=True)) for stack in stacks]
            rows = [(*stack[:-1], "yes" if stack[-1] else "no") for stack in stacks]
            self._tables.append(ResultTable("stacks", f"Stack limit, K = {k:g}", keys, rows))

    def add_districts(self, table: Table | None) -> None:
        shares = {} if table is None else _read_shares(table)
        tonnes = _by_district(self._sources, shares, table)
        if set(tonnes) != {_NO_DISTRICT}:
            self._document["districts"] = tonnes
            headings = ["district", *_HEADINGS]
            self._tables.append(ResultTable("districts", "By district", headings, _rows(tonnes)))
            nox = {"nox": [values.get("nox") for values in tonnes.values()]}
            self._figures.append(
                lambda: chart("NOx by district", list(tonnes), nox, ("", "t a year"), bars=True)
            )
        self._notes += [] if table is None else notes_of(table)

    def add_heating(self, table: Table, base_c: float) -> None:
        days, temperatures_c = daily_temperatures(table)
        degrees = degree_days(temperatures_c, base_c)
        yearly = _sum(
            {p: value * source.heating_share for p, value in source.tonnes.items()}
            for source in self._sources
        )
        if not any(yearly.values()):
            raise KerbwatchError("no row is for heating; households are, or give a heating_share")
        if not degrees.any():
            raise table.error(f"no day is cooler than the base of {base_c:g} °C")
        years = max(1, round(len(days) / 365.25))
        if abs(len(days) / 365.25 - years) > 0.02:
            table.note(f"the heating of {years} year(s) is spread over these {len(days)} days")
        daily = {
            p: (value * years * degrees / degrees.sum()).tolist() for p, value in yearly.items()
        }
        entries: list[dict[str, Any]] = [
            {
                "date": day,
                "temperature_c": float(temperatures_c[at]),
                "degree_days": float(degrees[at]),
                "tonnes": {pollutant: values[at] for pollutant, values in daily.items()},
            }
            for at, day in enumerate(days)
        ]
        self._document["heating"] = entries
        keys = ("date", "temperature_c", "degree_days")
        rows = [(*(e[key] for key in keys), *map(e["tonnes"].get, _POLLUTANTS)) for e in entries]
        headings = [*keys, *_HEADINGS]
        self._tables.append(ResultTable("heating", "By day", headings, rows, False, False))
        self._figures.append(lambda: chart("Heating by day", days, daily, ("", "t a day")))
        self._notes += notes_of(table)
        self._notes.append(
            f"Heating peaks on {days[int(degrees.argmax())]}, with "
            f"{100 * years * degrees.max() / degrees.sum():.2g} % of a year's; base {base_c:g} °C."
        )

    def results(self, title: str, notes: list[str]) -> Results:
        return Results(
            f"Stationary emissions of {title}",
            self._document,
            self._tables,
            notes + self._notes,
            lambda: [draw() for draw in self._figures],
            main_table="sources",
        )


class StationaryFiles(NamedTuple):
    fuel: Path
    factors: Path | None
    districts: Path | None
    temperatures: Path | None
    roads: Path | None  # the JSON of `inventory`


def run_stationary(
    files: StationaryFiles, options: TableOptions, base_c: float, stack_k: float
) -> Results:
    table = read_table(files.fuel, replace(options, shared=bool(files.factors or files.districts)))
    second = options.for_second_file()
    if files.factors:
        origin, factors = files.factors.name, read_table(files.factors, second)
    else:
        origin = "the Tehran master plan of 1997 (--factors)"
        factors = read_table(study_file("tehran-stationary-factors.csv"))
    sources = _read_sources(table, _read_factors(factors))
    report = Report(sources, read_road_tonnes(files.roads) if files.roads else None)
    report.add_stacks(stack_k)
    report.add_districts(read_table(files.districts, second) if files.districts else None)
    if files.temperatures:  # no other file has its columns, so their numbers hold here too
        own = TableOptions(
            columns=options.columns, units=options.units, date_order=options.date_order
        )
        report.add_heating(read_table(files.temperatures, own), base_c)
    notes = [*notes_of(table), *notes_of(factors), f"Estimated with the factors of {origin}."]
    return report.results(files.fuel.name, notes)
