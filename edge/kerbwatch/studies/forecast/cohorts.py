"""Steps one type of vehicle through the years, by single years of age."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kerbwatch.studies.cells import Floats
from kerbwatch.studies.forecast.scenario import Forecast, Scenario, VehicleType

AGES = np.arange(102)  # one beyond the longest life
COMBUSTION, ELECTRIC = 0, 1


@dataclass(frozen=True)
class FleetYear:
    year: int
    vehicles: Floats  # combustion and electric, by age
    bought: float = 0.0
    scrapped: float = 0.0  # by the scrap rate, or by a scrappage scheme
    retired: float = 0.0  # at the end of their life


def first_fleet(kind: VehicleType, age_bands: tuple[int, ...]) -> Floats:
    """Each band is spread evenly over its ages; the last one runs to the end of life."""
    vehicles = np.zeros((2, len(AGES)))
    scale = 1.0 if kind.total is None else kind.total / sum(kind.vehicles)
    ends = (*age_bands[1:], max(kind.life_years, age_bands[-1]) + 1)
    drive = ELECTRIC if kind.fuel == "electric" else COMBUSTION
    for first, end, count in zip(age_bands, ends, kind.vehicles, strict=True):
        vehicles[drive, first:end] = scale * count / (end - first)
    return vehicles


def fleet_years(forecast: Forecast, name: str, scenario: Scenario) -> Iterator[FleetYear]:
    kind = forecast.fleet[name]
    scrap_rate = forecast.scrap_rate if kind.scrap_rate is None else kind.scrap_rate
    vehicles = first_fleet(kind, forecast.age_bands)
    yield FleetYear(forecast.start_year, vehicles)
    # A replacement only brings a purchase forward, so the fleet is no larger for it.
    lasting = tuple(scheme for scheme in scenario.scrappage if not scheme.replaced)
    sizes = {}
    if lasting != scenario.scrappage:
        steps = fleet_years(forecast, name, Scenario(scrappage=lasting))
        sizes = {step.year: step.vehicles.sum() for step in steps}
    for year in range(forecast.start_year + 1, forecast.end_year + 1):
        bought, scrapped = kind.purchase_rate * vehicles.sum(), scrap_rate * vehicles.sum()
        vehicles = np.roll(vehicles, 1, axis=1) * (1 - scrap_rate)
        retired = vehicles[:, kind.life_years + 1 :].sum()
        vehicles[:, kind.life_years + 1 :] = 0
        for scheme in scenario.scrappage:
            if scheme.applies(name, year):
                scrapped += scheme.share * vehicles[COMBUSTION, scheme.from_age :].sum()
                vehicles[COMBUSTION, scheme.from_age :] *= 1 - scheme.share
        if sizes:
            bought = max(0.0, sizes[year] - vehicles.sum())
        plans = [
            plan.share_in(year) for plan in scenario.electrification if plan.applies(name, year)
        ]
        electric = 1.0 if kind.fuel == "electric" else max(plans, default=0.0)
        vehicles[:, 0] = bought * (1 - electric), bought * electric
        yield FleetYear(year, vehicles, float(bought), float(scrapped), float(retired))
