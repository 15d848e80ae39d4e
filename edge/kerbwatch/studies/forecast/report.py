"""Runs every scenario, and sets it beside the baseline in tables, JSON and plots."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from markupsafe import Markup

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.toml_files import read_toml
from kerbwatch.models.emissions import EmissionModel, load_factor_set
from kerbwatch.studies.cells import some
from kerbwatch.studies.forecast.cohorts import COMBUSTION, ELECTRIC, fleet_years
from kerbwatch.studies.forecast.factors import TypeFactors
from kerbwatch.studies.forecast.scenario import BASELINE, Forecast, Scenario
from kerbwatch.studies.results import Results, ResultTable, chart

_OLD_FROM_AGE = 10
_FLEET_KEYS = ("vehicles", "bought", "scrapped", "retired", "electric", "aged_10_or_more")

Years = list[dict[str, Any]]


def forecast_results(path: Path) -> Results:
    forecast = read_toml(path, Forecast)
    factor_set = load_factor_set(forecast.factors, path.parent)
    scenarios = {BASELINE: Scenario(), **forecast.scenarios}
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
    if not years[BASELINE][0]["vehicles"]:
        raise KerbwatchError(f"{path}: the fleet has no vehicles")

    version = EmissionModel(factor_set).version
    pollutants = list(years[BASELINE][-1]["tonnes_per_year"])
    outcomes = {name: _outcome(each, years[BASELINE]) for name, each in years.items()}
    document = {"factors": version, **outcomes[BASELINE], "scenarios": outcomes}
    del document["years"], document["change_percent"]
    notes = [f"Estimated with {version}.", *_notes(forecast, by_type[BASELINE], pollutants)]
    if clamped:
        notes.append(f"The speed is outside a curve's range, and clamped, for {some(clamped)}.")
    return Results(
        forecast.title or f"Forecast of {path.name}",
        document,
        _tables(outcomes, by_type, pollutants),
        notes,
        lambda: _figures(years, by_type[BASELINE], pollutants),
        main_table="years",
    )


def _years(
    forecast: Forecast, kind: str, scenario: Scenario, factors: TypeFactors
) -> Iterator[dict[str, Any]]:
    million_km = forecast.fleet[kind].km_per_year / 1e6
    for step in fleet_years(forecast, kind, scenario):
        exhaust, wear = factors.by_age(step.year, scenario)
        g_per_km = {p: step.vehicles.sum(axis=0) @ rates for p, rates in wear.items()}
        for pollutant, rates in exhaust.items():
            g_per_km[pollutant] = g_per_km.get(pollutant, 0) + step.vehicles[COMBUSTION] @ rates
        yield {
            "year": step.year,
            "vehicles": float(step.vehicles.sum()),
            "bought": step.bought,
            "scrapped": step.scrapped,
            "retired": step.retired,
            "electric": float(step.vehicles[ELECTRIC].sum()),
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
            yield f"{pollutant} leaves out {some(lacking)}, for which the set has no factor."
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
    baseline = outcomes[BASELINE]["years"]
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
    axis = [year["year"] for year in years[BASELINE]]
    for pollutant in pollutants:
        lines = {
            name: [y["tonnes_per_year"][pollutant] for y in each] for name, each in years.items()
        }
        yield chart(f"{pollutant} by scenario", axis, lines, ("", "t a year"))
    fleet = {kind: [year["vehicles"] for year in each] for kind, each in types.items()}
    yield chart("The baseline's fleet", axis, fleet, ("", "Vehicles"), bars=True)
