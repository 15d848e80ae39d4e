"""One type of vehicle's g/km by age, from the live path's factor sets, under a scenario."""

from functools import cache

import numpy as np
from msgspec import structs

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.emissions import DEFAULT_SET, EmissionModel, FactorSet, load_factor_set
from kerbwatch.models.emissions.fleet import Member, default_members
from kerbwatch.studies.cells import Floats
from kerbwatch.studies.forecast.cohorts import AGES
from kerbwatch.studies.forecast.scenario import Forecast, Scenario, Standard
from kerbwatch.studies.inventory.class_names import ClassNames

Rates = dict[str, float]
ByAge = dict[str, Floats]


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
        """Exhaust and wear."""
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
        self._age_keys = [self.own.nearest_age(age) for age in range(len(AGES))]
        self._stages = sorted((year, _stage(stage)) for stage, year in forecast.euro_from.items())
        self._euro_limits = cache(self._of_euro_stage)

    def by_age(self, year: int, scenario: Scenario) -> tuple[ByAge, ByAge]:
        """Exhaust and wear."""
        rates = [
            self.own.rates(self._age_keys[age], self._stage_of(year - age)) for age in AGES.tolist()
        ]
        exhaust, wear = (_by_age([pair[part] for pair in rates]) for part in (0, 1))
        bands = np.searchsorted(self._forecast.age_bands, AGES, "right") - 1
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
        """A vehicle that is cleaner than the standard stays as it is."""
        below_age = len(AGES) if standard.under_age is None else standard.under_age
        if standard.new_only:
            below_age = min(below_age, year - standard.from_year + 1)
        limits = {} if standard.euro is None else self._euro_limits(_stage(standard.euro))
        for pollutant, limit in [*limits.items(), *standard.g_per_km.items()]:
            if (own := exhaust.get(pollutant)) is not None:
                exhaust[pollutant] = np.where(below_age > AGES, np.minimum(own, limit), own)

    def _of_euro_stage(self, stage: str) -> Rates:
        """From the forecast's set if that has stages, and else from the guidebook."""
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
    """A pollutant is absent unless every age has it."""
    known = [pollutant for pollutant in rates[0] if all(pollutant in each for each in rates)]
    return {pollutant: np.array([each[pollutant] for each in rates]) for pollutant in known}
