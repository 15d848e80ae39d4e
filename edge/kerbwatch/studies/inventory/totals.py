"""Factor × vehicles × length, summed by link, hour, class and age."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.array_averaging import Floats
from kerbwatch.models.emissions import EmissionModel
from kerbwatch.models.emissions.curves import Curve
from kerbwatch.models.emissions.model import Blend
from kerbwatch.studies.inventory.census import MAX_SPEED_KMH, NO_EMISSIONS
from kerbwatch.studies.inventory.year import TypicalDays, Year

_SPEEDS_KMH = np.arange(10 * MAX_SPEED_KMH + 1) / 10

_GRAMS_PER_TONNE = 1e6
_LINKS_AT_ONCE = 500


def speed_steps(speeds_kmh: NDArray[np.floating]) -> NDArray[np.intp]:
    return np.asarray(np.rint(speeds_kmh * 10), np.intp).clip(0, len(_SPEEDS_KMH) - 1)


@dataclass(frozen=True)
class FactorTable:
    """One class's g/km, by speed step and pollutant. Those in `lacking` are tabled as zero."""

    by_age: dict[str, Floats]
    g_per_km: Floats
    clamped: NDArray[np.bool_]
    lacking: list[str]


def _factor_table(model: EmissionModel, name: str, pollutants: Sequence[str]) -> FactorTable:
    zero = np.zeros((len(_SPEEDS_KMH), len(pollutants)))
    clamped = np.zeros(len(_SPEEDS_KMH), bool)
    if name == NO_EMISSIONS or not model.members(name):
        return FactorTable({"any_age": zero}, zero, clamped, [])
    blends = model.blends(name)
    for blend in blends.values():
        clamped |= np.clip(_SPEEDS_KMH, blend.lowest_kmh, blend.highest_kmh) != _SPEEDS_KMH
    by_age = {age: _tabled(part, pollutants) for age, part in model.blends_by_age(name).items()}
    lacking = [pollutant for pollutant in pollutants if pollutant not in blends]
    return FactorTable(by_age, sum(by_age.values(), zero), clamped, lacking)


def _tabled(blends: Mapping[str, Blend], pollutants: Sequence[str]) -> Floats:
    table = np.zeros((len(_SPEEDS_KMH), len(pollutants)))
    for pollutant, blend in blends.items():
        for curve, weight in blend.parts:
            table[:, pollutants.index(pollutant)] += weight * _at_every_speed(curve)
    return table


def _at_every_speed(curve: Curve) -> Floats:
    """`Curve.at` for a whole array, which the live path does without NumPy."""
    if curve.values:
        return np.interp(_SPEEDS_KMH, curve.speeds_kmh, curve.values)
    speeds = np.clip(_SPEEDS_KMH, *curve.range_kmh)
    values: Floats = np.sum([a * speeds**power for a, power in curve.terms], axis=0)
    return values.clip(0)


class Inventory:
    """Emissions by link, hour, class and age. Every array's last axis is of pollutants.

    Only sums are kept. The hours of single links would fill gigabytes, and are worked out again
    when they are asked for.
    """

    def __init__(self, days: TypicalDays, year: Year, models: Sequence[EmissionModel]) -> None:
        """`models` has one for each link. A link with no length adds vehicles but no emissions."""
        self.days, self.year, self._models = days, year, models
        distinct = list(dict.fromkeys(models))
        self.versions = list(dict.fromkeys(model.version for model in distinct))
        self.pollutants = list(dict.fromkeys(p for model in distinct for p in model.pollutants))
        self._table = cache(lambda model, name: _factor_table(model, name, self.pollutants))
        self.days_a_year = np.array(list(year.days.values()))
        self.lengths_km = np.array([link.length_km or 0.0 for link in days.links])

        daily = days.flows.sum(axis=3, dtype=np.float64)
        self.vehicles: Floats = daily @ self.days_a_year  # a year, by class and link
        self.link_tonnes = np.zeros((len(days.links), len(self.pollutants)))
        self.hour_grams = np.zeros((len(year.days), 24, len(self.pollutants)))
        self.tonnes_by_age: dict[str, dict[str, Floats]] = {name: {} for name in days.classes}
        self.lacking: dict[str, set[str]] = defaultdict(set)  # classes, by pollutant
        self.clamped_km = 0.0
        for links in self._groups():
            for number in range(len(days.classes)):
                self._add(links, number)

    def _groups(self) -> Iterator[slice]:
        """Runs of links that share a model."""
        first = 0
        for _, run in groupby(self._models):
            end = first + sum(1 for _ in run)
            for start in range(first, end, _LINKS_AT_ONCE):
                yield slice(start, min(start + _LINKS_AT_ONCE, end))
            first = end

    def factors(self, link: int, name: str) -> FactorTable:
        return self._table(self._models[link], name)

    def speeds_kmh(self, number: int) -> np.ndarray:
        return self.days.speeds_kmh[min(number, len(self.days.speeds_kmh) - 1)]  # type: ignore[no-any-return]

    def _add(self, links: slice, number: int) -> None:
        name = self.days.classes[number]
        table = self.factors(links.start, name)
        steps = speed_steps(self.speeds_kmh(number)[links])
        km = self.days.flows[number, links] * self.lengths_km[links, None, None]
        grams = table.g_per_km.take(steps, axis=0) * km[..., None]
        self.hour_grams += grams.sum(axis=0)
        hours_a_year = np.repeat(self.days_a_year, 24)
        by_link = hours_a_year @ grams.reshape(len(km), len(hours_a_year), -1)
        self.link_tonnes[links] += by_link / _GRAMS_PER_TONNE
        yearly_km = km * self.days_a_year[:, None]
        km_by_speed = np.bincount(steps.ravel(), yearly_km.ravel(), len(_SPEEDS_KMH))
        ages = self.tonnes_by_age[name]
        for age, g_per_km in table.by_age.items():
            ages[age] = ages.get(age, 0.0) + km_by_speed @ g_per_km / _GRAMS_PER_TONNE
        self.clamped_km += float(km_by_speed[table.clamped].sum())
        for pollutant in table.lacking if km.any() else ():
            self.lacking[pollutant].add(name)

    def g_per_km_h(self, link: int) -> Floats:
        """A link's emissions by kind of day, hour and pollutant."""
        grams = np.zeros_like(self.hour_grams)
        for number, name in enumerate(self.days.classes):
            steps = speed_steps(self.speeds_kmh(number)[link])
            flows = self.days.flows[number, link, ..., None]
            grams += self.factors(link, name).g_per_km[steps] * flows
        return grams
