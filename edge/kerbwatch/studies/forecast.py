"""The age-cohort fleet model, with scenarios side by side against the baseline.

The structs are the schema of a forecast's file.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from markupsafe import Markup
from msgspec import Meta, Struct, structs

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.quantities import label
from kerbwatch.files.toml_files import read_toml, suggestion
from kerbwatch.models.emissions import DEFAULT_SET, EmissionModel, FactorSet, load_factor_set
from kerbwatch.models.emissions.factor_set import Pollutant, shares_add_up
from kerbwatch.models.emissions.fleet import Member, default_members
from kerbwatch.studies.columns import first_few
from kerbwatch.studies.inventory.census import ClassNames
from kerbwatch.studies.results import Results, ResultTable, chart

_BASELINE = "baseline"

Amount = Annotated[float, Meta(ge=0, le=1e12)]
Share = Annotated[float, Meta(ge=0, le=1)]
Age = Annotated[int, Meta(ge=0, le=100)]
CalendarYear = Annotated[int, Meta(ge=1900, le=2200)]
Speed = Annotated[float, Meta(gt=0, le=250)]
Changes = dict[Pollutant, Annotated[float, Meta(ge=-100, le=1000)]]

_AGES = np.arange(102)  # one beyond the longest life
_COMBUSTION, _ELECTRIC = 0, 1

Rates = dict[str, float]
ByAge = dict[str, Floats]

_OLD_FROM_AGE = 10
_FLEET_KEYS = ("vehicles", "bought", "scrapped", "retired", "electric", "aged_10_or_more")
Years = list[dict[str, Any]]


class VehicleType(Struct, frozen=True, rename={"vehicle_class": "class"}):
    vehicle_class: str
    fuel: str
    vehicles: tuple[Amount, ...]  # by age band
    purchase_rate: Share
    km_per_year: Amount
    life_years: Age
    total: Amount | None = None  # if given, `vehicles` are shares of it
    scrap_rate: Share | None = None
    speed_kmh: Speed | None = None
    g_per_km: dict[Pollutant, Amount | tuple[Amount, ...]] = {}

    def __post_init__(self) -> None:
        if self.total is not None and not shares_add_up(self.vehicles):
            raise ValueError(f"the shares add up to {sum(self.vehicles):g}, not to 1 or 100")


class Measure(Struct, frozen=True, kw_only=True):
    from_year: CalendarYear
    types: tuple[str, ...] = ()  # all of them by default

    def applies(self, name: str, year: int) -> bool:
        return year >= self.from_year and (not self.types or name in self.types)


class Standard(Measure, frozen=True, kw_only=True):
    euro: int | str | None = None
    g_per_km: dict[Pollutant, Amount] = {}
    under_age: Age | None = None
    new_only: bool = False

    def __post_init__(self) -> None:
        if self.euro is None and not self.g_per_km:
            raise ValueError("a standard needs euro or g_per_km")


class Scrappage(Measure, frozen=True, kw_only=True):
    from_age: Annotated[int, Meta(ge=1, le=100)]
    share: Share = 1.0  # each year
    replaced: bool = True


class Additive(Measure, frozen=True, kw_only=True):
    share: Share
    change_percent: dict[str, Changes]  # by fuel


class Sulphur(Measure, frozen=True, kw_only=True):
    ppm: dict[str, Amount]  # by fuel
    change_percent: Changes = {}


class Electrification(Measure, frozen=True, kw_only=True):
    share: Share  # of purchases
    full_year: CalendarYear | None = None

    def __post_init__(self) -> None:
        if (self.full_year or self.from_year) < self.from_year:
            raise ValueError("full_year is before from_year")

    def share_in(self, year: int) -> float:
        years = (self.full_year or self.from_year) - self.from_year + 1
        return self.share * min(1.0, (year - self.from_year + 1) / years)


class Scenario(Struct, frozen=True):
    standard: tuple[Standard, ...] = ()
    scrappage: tuple[Scrappage, ...] = ()
    additive: tuple[Additive, ...] = ()
    sulphur: tuple[Sulphur, ...] = ()
    electrification: tuple[Electrification, ...] = ()


class Forecast(Struct, frozen=True, kw_only=True):
    format: Literal[1] = 1
    title: str = ""
    start_year: CalendarYear
    end_year: CalendarYear
    factors: str = DEFAULT_SET
    speed_kmh: Speed = 30.0
    scrap_rate: Share = 0.0
    age_bands: tuple[Age, ...] = (0, 4, 10, 20)  # the first age of each
    euro_from: dict[str, CalendarYear] = {}  # the first model year of each stage
    sulphur_ppm: dict[str, Annotated[float, Meta(gt=0)]] = {}
    fleet: Annotated[dict[str, VehicleType], Meta(min_length=1)]
    scenarios: dict[str, Scenario] = {}

    def __post_init__(self) -> None:
        if self.end_year <= self.start_year:
            raise ValueError("end_year must be after start_year")
        if self.age_bands[:1] != (0,) or any(a >= b for a, b in pairwise(self.age_bands)):
            raise ValueError("age_bands must start at 0 and rise")
        for name, kind in self.fleet.items():
            for key, values in [("vehicles", kind.vehicles), *kind.g_per_km.items()]:
                if isinstance(values, tuple) and len(values) != len(self.age_bands):
                    raise ValueError(
                        f"fleet.{name}: {key} has {len(values)} numbers for "
                        f"{len(self.age_bands)} age_bands"
                    )
        if _BASELINE in self.scenarios:
            raise ValueError(f"scenarios.{_BASELINE}: that name stands for no measures at all")
        for name, scenario in self.scenarios.items():
            self._check_names(f"scenarios.{name}", scenario)

    def _check_names(self, place: str, scenario: Scenario) -> None:
        measures = [each for key in Scenario.__struct_fields__ for each in getattr(scenario, key)]
        fuels = [fuel for additive in scenario.additive for fuel in additive.change_percent]
        fuels += [fuel for sulphur in scenario.sulphur for fuel in sulphur.ppm]
        for what, names, known in (
            ("type", [name for each in measures for name in each.types], list(self.fleet)),
            ("fuel", fuels, [kind.fuel for kind in self.fleet.values()]),
        ):
            for name in (name for name in names if name not in known):
                raise ValueError(
                    f"{place}: the fleet has no {what} {name!r}; {suggestion(name, known)}"
                )


@dataclass(frozen=True)
class FleetYear:
    year: int
    vehicles: Floats  # combustion and electric, by age
    bought: float = 0.0
    scrapped: float = 0.0  # by the scrap rate, or by a scrappage scheme
    retired: float = 0.0  # at the end of their life


def _first_fleet(kind: VehicleType, age_bands: tuple[int, ...]) -> Floats:
    """The starting fleet. Each band is spread evenly over its ages, the last to end of life."""
    vehicles = np.zeros((2, len(_AGES)))
    scale = 1.0 if kind.total is None else kind.total / sum(kind.vehicles)
    ends = (*age_bands[1:], max(kind.life_years, age_bands[-1]) + 1)
    drive = _ELECTRIC if kind.fuel == "electric" else _COMBUSTION
    for first, end, count in zip(age_bands, ends, kind.vehicles, strict=True):
        vehicles[drive, first:end] = scale * count / (end - first)
    return vehicles


def _fleet_years(forecast: Forecast, name: str, scenario: Scenario) -> Iterator[FleetYear]:
    kind = forecast.fleet[name]
    scrap_rate = forecast.scrap_rate if kind.scrap_rate is None else kind.scrap_rate
    vehicles = _first_fleet(kind, forecast.age_bands)
    yield FleetYear(forecast.start_year, vehicles)
    # A replacement only brings a purchase forward, so the fleet is no larger for it.
    lasting = tuple(scheme for scheme in scenario.scrappage if not scheme.replaced)
    sizes = {}
    if lasting != scenario.scrappage:
        steps = _fleet_years(forecast, name, Scenario(scrappage=lasting))
        sizes = {step.year: step.vehicles.sum() for step in steps}
    for year in range(forecast.start_year + 1, forecast.end_year + 1):
        bought, scrapped = kind.purchase_rate * vehicles.sum(), scrap_rate * vehicles.sum()
        vehicles = np.roll(vehicles, 1, axis=1) * (1 - scrap_rate)
        retired = vehicles[:, kind.life_years + 1 :].sum()
        vehicles[:, kind.life_years + 1 :] = 0
        for scheme in scenario.scrappage:
            if scheme.applies(name, year):
                scrapped += scheme.share * vehicles[_COMBUSTION, scheme.from_age :].sum()
                vehicles[_COMBUSTION, scheme.from_age :] *= 1 - scheme.share
        if sizes:
            bought = max(0.0, sizes[year] - vehicles.sum())
        plans = [
            plan.share_in(year) for plan in scenario.electrification if plan.applies(name, year)
        ]
        electric = 1.0 if kind.fuel == "electric" else max(plans, default=0.0)
        vehicles[:, 0] = bought * (1 - electric), bought * electric
        yield FleetYear(year, vehicles, float(bought), float(scrapped), float(retired))


class _Lookup:
    """A class and fuel of one set, at one speed. Wear is kept apart, as no measure changes it."""

    def __init__(self, factor_set: FactorSet, name: str, fuel: str, speed_kmh: float) -> None:
        EmissionModel(factor_set).members(name)  # refuses an unknown class
        self._set, self._name, self._speed_kmh = factor_set, name, speed_kmh
        everyone = default_members(factor_set, name)
        self.members = [member for member in everyone if member.vehicle.fuel in (fuel, None)]
        if not self.members:
            fuels = ", ".join(sorted({member.vehicle.fuel or "" for member in everyone}))
            raise KerbwatchError(f"{factor_set.name} has no {fuel} {name}, only {fuels or 'none'}")
        self.clamped = False
        self.rates = cache(self._rates)

    def nearest_age(self, age: int) -> str | None:
        def years_off(member: Member) -> float:
            first, below = member.vehicle.age_span
            return max(first - age, age + 1 - below, 0)

        return min(self.members, key=years_off).traits.get("age")

    def _rates(self, age_key: str | None, euro: str | None) -> tuple[Rates, Rates]:
        """The g/km of exhaust, and of wear."""
        members = [member for member in self.members if age_key in (None, member.traits.get("age"))]
        stages = sorted({member.vehicle.euro or "" for member in members} - {""})
        if euro and euro not in stages:
            known = f"only {', '.join(stages)}" if stages else "nor any other stage"
            raise KerbwatchError(f"{self._set.name} has no Euro {euro} {self._name}, {known}")
        keys = [members[0].vehicle.fuel, age_key, euro and f"euro{euro}"]
        key = "-".join(filter(None, keys))
        fleet = {self._name: {key: 1.0}} if key else {}
        whole = EmissionModel(self._set, fleet).rates(self._name, self._speed_kmh)
        self.clamped |= whole.speed_clamped
        bare = {k: structs.replace(c, wear_g_per_km={}) for k, c in self._set.categories.items()}
        without_wear = EmissionModel(structs.replace(self._set, categories=bare), fleet)
        exhaust = without_wear.rates(self._name, self._speed_kmh).g_per_km
        return exhaust, {p: value - exhaust.get(p, 0.0) for p, value in whole.g_per_km.items()}


def _stage(euro: int | str) -> str:
    return str(euro).lower().removeprefix("euro").strip()


class TypeFactors:
    def __init__(self, forecast: Forecast, name: str, factor_set: FactorSet) -> None:
        self._forecast, self._name, self._set = forecast, name, factor_set
        self._kind = kind = forecast.fleet[name]
        self._speed_kmh = kind.speed_kmh or forecast.speed_kmh
        self.own = _Lookup(factor_set, kind.vehicle_class, kind.fuel, self._speed_kmh)
        self._age_keys = [self.own.nearest_age(age) for age in range(len(_AGES))]
        self._stages = sorted((year, _stage(stage)) for stage, year in forecast.euro_from.items())
        self._euro_limits = cache(self._of_euro_stage)

    def by_age(self, year: int, scenario: Scenario) -> tuple[ByAge, ByAge]:
        """The g/km of exhaust, and of wear, for each age in that year."""
        rates = [
            self.own.rates(self._age_keys[age], self._stage_of(year - age))
            for age in _AGES.tolist()
        ]
        exhaust, wear = (_by_age([pair[part] for pair in rates]) for part in (0, 1))
        bands = np.searchsorted(self._forecast.age_bands, _AGES, "right") - 1
        for pollutant, given in self._kind.g_per_km.items():
            exhaust[pollutant] = np.broadcast_to(given, len(self._forecast.age_bands))[bands]
        for standard in scenario.standard:
            if standard.applies(self._name, year):
                self._meet(standard, year, exhaust)
        for changed, scale in self._fuel_effects(year, scenario, "so2" in exhaust):
            if changed in exhaust:
                exhaust[changed] = exhaust[changed] * scale
        return exhaust, wear

    def _stage_of(self, model_year: int) -> str | None:
        if not self._stages or self._kind.fuel == "electric":
            return None
        begun = [stage for first_year, stage in self._stages if first_year <= model_year]
        return begun[-1] if begun else self._stages[0][1]

    def _meet(self, standard: Standard, year: int, exhaust: ByAge) -> None:
        """Caps the exhaust at a standard's limits. A cleaner vehicle stays as it is."""
        below_age = len(_AGES) if standard.under_age is None else standard.under_age
        if standard.new_only:
            below_age = min(below_age, year - standard.from_year + 1)
        limits = {} if standard.euro is None else self._euro_limits(_stage(standard.euro))
        for pollutant, limit in [*limits.items(), *standard.g_per_km.items()]:
            if (own := exhaust.get(pollutant)) is not None:
                exhaust[pollutant] = np.where(below_age > _AGES, np.minimum(own, limit), own)

    def _of_euro_stage(self, stage: str) -> Rates:
        """A Euro stage's g/km, from the forecast's set if it has stages, or else the guidebook."""
        lookup = self.own
        if self._kind.fuel == "electric":
            return {}
        if not any(member.vehicle.euro for member in lookup.members):
            name = ClassNames((), {}).find(self._kind.vehicle_class) or self._kind.vehicle_class
            lookup = _Lookup(load_factor_set(DEFAULT_SET), name, self._kind.fuel, self._speed_kmh)
        return lookup.rates(None, stage)[0]

    def _fuel_effects(
        self, year: int, scenario: Scenario, has_so2: bool
    ) -> list[tuple[str, float]]:
        fuel = self._kind.fuel
        effects: list[tuple[str, float]] = [
            (pollutant, 1 + additive.share * percent / 100)
            for additive in scenario.additive
            if additive.applies(self._name, year)
            for pollutant, percent in additive.change_percent.get(fuel, {}).items()
        ]
        steps = [s for s in scenario.sulphur if s.applies(self._name, year) and fuel in s.ppm]
        if steps:
            latest = max(steps, key=lambda step: step.from_year)
            effects += [(p, 1 + percent / 100) for p, percent in latest.change_percent.items()]
            if has_so2 and "so2" not in latest.change_percent:
                effects.append(("so2", latest.ppm[fuel] / self._sulphur_ppm(fuel)))
        if self._set.exhaust_pm10_is_pm25 and all(p != "pm25" for p, _ in effects):
            effects += [("pm25", scale) for pollutant, scale in effects if pollutant == "pm10"]
        return effects

    def _sulphur_ppm(self, fuel: str) -> float:
        of_set = self._set.fuels[fuel].sulphur_percent if fuel in self._set.fuels else None
        ppm = self._forecast.sulphur_ppm.get(fuel) or 1e4 * (of_set or 0)
        if not ppm:
            raise KerbwatchError(f"lower sulphur needs today's sulphur_ppm of {fuel}")
        return ppm


def _by_age(rates: list[Rates]) -> ByAge:
    """The rates as arrays by age. A pollutant is absent unless every age has it."""
    known = [pollutant for pollutant in rates[0] if all(pollutant in each for each in rates)]
    return {pollutant: np.array([each[pollutant] for each in rates]) for pollutant in known}


def run_forecast(path: Path) -> Results:
    forecast = read_toml(path, Forecast)
    factor_set = load_factor_set(forecast.factors, path.parent)
    scenarios = {_BASELINE: Scenario(), **forecast.scenarios}
    by_type: dict[str, dict[str, Years]] = {name: {} for name in scenarios}
    clamped = []
    for kind in forecast.fleet:
        try:
            factors = TypeFactors(forecast, kind, factor_set)
            for name, scenario in scenarios.items():
                by_type[name][kind] = list(_years(forecast, kind, scenario, factors))
        except KerbwatchError as error:
            raise KerbwatchError(f"{path}: fleet.{kind}: {error}") from None
        clamped += [kind] if factors.own.clamped else []
    years = {name: _summed(types) for name, types in by_type.items()}
    if not years[_BASELINE][0]["vehicles"]:
        raise KerbwatchError(f"{path}: the fleet has no vehicles")

    version = EmissionModel(factor_set).version
    pollutants = list(years[_BASELINE][-1]["tonnes_per_year"])
    outcomes = {name: _outcome(each, years[_BASELINE]) for name, each in years.items()}
    document = {"factors": version, **outcomes[_BASELINE], "scenarios": outcomes}
    del document["years"], document["change_percent"]
    notes = [f"Estimated with {version}.", *_notes(forecast, by_type[_BASELINE], pollutants)]
    if clamped:
        notes.append(
            f"The speed is outside a curve's range, and clamped, for {first_few(clamped)}."
        )
    return Results(
        forecast.title or f"Forecast of {path.name}",
        document,
        _tables(outcomes, by_type, pollutants),
        notes,
        lambda: _figures(years, by_type[_BASELINE], pollutants),
        main_table="years",
    )


def _years(
    forecast: Forecast, kind: str, scenario: Scenario, factors: TypeFactors
) -> Iterator[dict[str, Any]]:
    million_km = forecast.fleet[kind].km_per_year / 1e6
    for step in _fleet_years(forecast, kind, scenario):
        exhaust, wear = factors.by_age(step.year, scenario)
        g_per_km = {p: step.vehicles.sum(axis=0) @ rates for p, rates in wear.items()}
        for pollutant, rates in exhaust.items():
            g_per_km[pollutant] = g_per_km.get(pollutant, 0) + step.vehicles[_COMBUSTION] @ rates
        yield {
            "year": step.year,
            "vehicles": float(step.vehicles.sum()),
            "bought": step.bought,
            "scrapped": step.scrapped,
            "retired": step.retired,
            "electric": float(step.vehicles[_ELECTRIC].sum()),
            "aged_10_or_more": float(step.vehicles[:, _OLD_FROM_AGE:].sum()),
            "tonnes_per_year": {p: float(grams) * million_km for p, grams in g_per_km.items()},
        }


def _summed(types: Mapping[str, Years]) -> Years:
    years = []
    for parts in zip(*types.values(), strict=True):
        tonnes: dict[str, float] = defaultdict(float)
        for part in parts:
            for pollutant, value in part["tonnes_per_year"].items():
                tonnes[pollutant] += value
        fleet = {key: sum(part[key] for part in parts) for key in _FLEET_KEYS}
        years.append({"year": parts[0]["year"], **fleet, "tonnes_per_year": dict(tonnes)})
    return years


def _outcome(years: Years, baseline: Years) -> dict[str, Any]:
    tonnes, usual = years[-1]["tonnes_per_year"], baseline[-1]["tonnes_per_year"]
    return {
        "year": years[-1]["year"],
        "vehicles": years[-1]["vehicles"],
        "growth": years[-1]["vehicles"] / years[0]["vehicles"],
        "tonnes_per_year": tonnes,
        "change_percent": {
            p: 100 * (t / usual[p] - 1) if usual[p] else None for p, t in tonnes.items()
        },
        "years": years,
    }


def _notes(forecast: Forecast, types: Mapping[str, Years], pollutants: list[str]) -> Iterator[str]:
    for pollutant in pollutants:
        lacking = [
            name for name, years in types.items() if pollutant not in years[-1]["tonnes_per_year"]
        ]
        if lacking:
            yield f"{pollutant} leaves out {first_few(lacking)}, for which the set has no factor."
    if not forecast.euro_from:
        yield "In the baseline, a vehicle of a given age emits the same in every year (euro_from)."
    for name, scenario in forecast.scenarios.items():
        named = {p for each in scenario.standard for p in each.g_per_km}
        named |= {p for each in scenario.sulphur for p in each.change_percent}
        named |= {
            p for each in scenario.additive for by in each.change_percent.values() for p in by
        }
        if unused := sorted(named - set(pollutants)):
            yield f"{name} changes {', '.join(unused)}, for which the fleet has no factor."


def _tables(
    outcomes: Mapping[str, dict[str, Any]],
    by_type: Mapping[str, Mapping[str, Years]],
    pollutants: list[str],
) -> list[ResultTable]:
    def cells(year: dict[str, Any]) -> tuple[object, ...]:
        fleet = (year[key] for key in _FLEET_KEYS)
        return year["year"], *fleet, *map(year["tonnes_per_year"].get, pollutants)

    headings = ["year", *_FLEET_KEYS, *(f"{pollutant}_t" for pollutant in pollutants)]
    baseline = outcomes[_BASELINE]["years"]
    side_by_side = [
        (
            name,
            each["vehicles"],
            each["growth"],
            *(each[key][p] for p in pollutants for key in ("tonnes_per_year", "change_percent")),
        )
        for name, each in outcomes.items()
    ]
    pairs = [f"{p}_{what}" for p in pollutants for what in ("t", "change_%")]
    fifth = [cells(year) for year in (*baseline[:-1:5], baseline[-1])]
    yearly = [(name, *cells(year)) for name, each in outcomes.items() for year in each["years"]]
    typed = [
        (name, kind, *cells(year))
        for name, types in by_type.items()
        for kind, years in types.items()
        for year in years
    ]
    title = f"In {baseline[-1]['year']}, against the baseline"
    return [
        ResultTable("scenarios", title, ["scenario", "vehicles", "growth", *pairs], side_by_side),
        ResultTable("baseline", "The baseline", headings, fifth),
        ResultTable("years", "By year", ["scenario", *headings], yearly, False, False),
        ResultTable("types", "By type", ["scenario", "type", *headings], typed, False, False),
    ]


def _figures(
    years: Mapping[str, Years], types: Mapping[str, Years], pollutants: list[str]
) -> Iterable[Markup]:
    axis = [year["year"] for year in years[_BASELINE]]
    for pollutant in pollutants:
        lines = {
            name: [y["tonnes_per_year"][pollutant] for y in each] for name, each in years.items()
        }
        yield chart(f"{label(pollutant)} by scenario", axis, lines, ("", "t a year"))
    fleet = {kind: [year["vehicles"] for year in each] for kind, each in types.items()}
    yield chart("The baseline's fleet", axis, fleet, ("", "Vehicles"), bars=True)
