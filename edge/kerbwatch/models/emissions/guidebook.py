"""Makes a factor set from the EMEP/EEA guidebook's coefficient and wear tables."""

import math
from collections.abc import Mapping, Sequence

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.emissions.factor_set import (
    Category,
    Factor,
    FactorSet,
    Fuel,
    Pollutant,
    Vehicle,
)
from kerbwatch.models.emissions.guidebook_fleet import RECIPES, Recipe, Segment, Stage
from kerbwatch.models.emissions.guidebook_rows import ExhaustRow, WearRow, wear_curve

CHECK_TOLERANCE = 1e-6  # relative; leaves room for a spreadsheet's rounding
_POLLUTANTS: dict[str, Pollutant] = {"CO": "co", "NOx": "nox", "VOC": "voc", "PM_exhaust": "pm10"}
_FUELS = {"petrol": Fuel(co2_g_per_mj=69.3), "diesel": Fuel(co2_g_per_mj=74.1)}
_SOURCE = (
    "Curves computed from the EMEP/EEA air pollutant emission inventory guidebook, chapters "
    "1.A.3.b.i-iv (Appendix 4) and 1.A.3.b.vi-vii, © European Environment Agency. CO2 per MJ: "
    "2006 IPCC Guidelines, volume 2, table 3.2.1."
)
_NOTES = (
    "Hot engines on a flat road, with trucks and buses half loaded. No cold starts, "
    "evaporation, ageing of catalysts or resuspended dust.",
    "The default fleet is an assumption for a European town around 2020, not a statistic. "
    "Give each station its own fleet.",
    "Light petrol engines have port injection (PFI). Euro 0 petrol cars are ECE 15/04. euro6 is "
    "stages a to c, and a heavy vehicle's euro6d is VI D/E.",
    "Where the guidebook gives exhaust PM by driving mode, this is the urban peak value.",
    "Negative stretches of the formula count as zero, and a curve goes straight across the "
    "2 km/h around a pole of the formula.",
)
_WITH_WEAR = (
    "PM includes tyre, brake and road wear. Articulated trucks have five axles and all others "
    "two. Electric vehicles wear as the others do."
)
_WITHOUT_WEAR = "PM is from the exhaust alone: no wear table was imported."

_Key = tuple[str, str, str, str, str]


def verify(rows: Mapping[str, ExhaustRow]) -> float:
    """The largest relative error at any row's check speed. Rows are keyed by their place."""
    worst = 0.0
    for place, row in rows.items():
        value = row.formula(row.check_speed_kmh)
        if not math.isclose(value, row.check_value, rel_tol=CHECK_TOLERANCE):
            raise KerbwatchError(
                f"{place}: the coefficients give {value:.7g} at {row.check_speed_kmh:g} km/h, "
                f"but check_value is {row.check_value:.7g}"
            )
        if row.check_value:
            worst = max(worst, abs(value / row.check_value - 1))
    return worst


def build_set(
    name: str, exhaust: Mapping[str, ExhaustRow], wear: Sequence[WearRow] | None
) -> FactorSet:
    index = _index(exhaust)
    return FactorSet(
        format=1,
        name=name,
        description="European factors by fuel and Euro stage",
        source=_SOURCE,
        notes=(*_NOTES, _WITHOUT_WEAR if wear is None else _WITH_WEAR),
        exhaust_pm10_is_pm25=True,
        classes={"bicycle": {}, **{kind: {kind: 1.0} for kind in RECIPES}, "unknown": "car"},
        fuels=_FUELS,
        categories={kind: _category(recipe, index, wear) for kind, recipe in RECIPES.items()},
    )


def _index(rows: Mapping[str, ExhaustRow]) -> dict[_Key, ExhaustRow]:
    index: dict[_Key, ExhaustRow] = {}
    for place, row in rows.items():
        if row.mode or row.load not in (None, 0.5):
            continue
        key = (row.segment, row.fuel, row.euro, row.technology, row.pollutant)
        if index.setdefault(key, row) != row:
            raise KerbwatchError(f"{place}: a second, different row for {_named(key)}")
    return index


def _named(key: _Key) -> str:
    return ", ".join(filter(None, key))


def _category(
    recipe: Recipe, index: Mapping[_Key, ExhaustRow], wear: Sequence[WearRow] | None
) -> Category:
    vehicles = [
        _vehicle(segment, stage, index) for segment in recipe.segments for stage in recipe.stages
    ]
    return Category(
        description=recipe.description,
        wear_g_per_km={} if wear is None else _wear(recipe, wear),
        vehicles=(*vehicles, Vehicle(share=0.0, fuel="electric", no_exhaust=True)),
    )


def _vehicle(segment: Segment, stage: Stage, index: Mapping[_Key, ExhaustRow]) -> Vehicle:
    def curve(pollutant: str) -> Factor:
        keys = [
            (segment.guidebook_name, stage.fuel, stage.guidebook_euro, technology, pollutant)
            for technology in stage.guidebook_technologies
        ]
        for key in keys:
            if key in index:
                return index[key].curve()
        raise KerbwatchError(f"the exhaust table has no row for {_named(keys[-1])}")

    return Vehicle(
        share=round(segment.share * stage.share, 9),
        fuel=stage.fuel,
        euro=stage.euro,
        model=segment.model,
        technology=stage.technology,
        g_per_km={ours: curve(theirs) for theirs, ours in _POLLUTANTS.items()},
        energy_mj_per_km=curve("EC"),
    )


def _wear(recipe: Recipe, wear: Sequence[WearRow]) -> dict[Pollutant, Factor]:
    rows = [row for row in wear if row.vehicle.removesuffix("_2_axles") == recipe.wear_vehicle]
    if sorted(row.source for row in rows) != ["brake", "road", "tyre"]:
        raise KerbwatchError(
            f"the wear table needs one row each of tyre, brake and road for {recipe.wear_vehicle}"
        )
    return {
        "pm10": wear_curve(rows, recipe.axles, lambda row: row.pm10_fraction),
        "pm25": wear_curve(rows, recipe.axles, lambda row: row.pm25_fraction),
    }
