"""Puts fitted curves into a factor set, in which a base set supplies what was not measured."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from msgspec import structs

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.vehicles import VEHICLE_CLASSES
from kerbwatch.files.toml_files import suggestion
from kerbwatch.models.emissions import FactorSet
from kerbwatch.models.emissions.factor_set import Category, Vehicle
from kerbwatch.studies.fitting.forms import Fit
from kerbwatch.studies.fitting.measurements import Group, Measurements
from kerbwatch.studies.inventory.class_names import ClassNames

Fits = Mapping[tuple[Group, str], Fit]


def fitted_set(
    name: str,
    source: str,
    fits: Fits,
    measured: Measurements,
    base: FactorSet,
    weights_t: Mapping[str, float],
) -> FactorSet:
    """A label that is one of the base's categories takes its place; any other takes a class's."""
    per_tonne = {group.label: points.per_tonne for (group, _), points in measured.items()}
    for label in (label for label in weights_t if not per_tonne.get(label)):
        raise KerbwatchError(f"--weight {label}: no such class was measured per tonne")
    names = ClassNames((), {})
    categories = {
        key: structs.replace(category, same_as=None, vehicles=base.vehicles_of(key))
        if category.same_as not in (None, *per_tonne)
        else category
        for key, category in base.categories.items()
    }
    taken: dict[str, list[str]] = defaultdict(list)
    for label, by_weight in per_tonne.items():
        old = base.categories.get(label)
        weight_t = (weights_t.get(label) or (old.weight_t if old else None)) if by_weight else None
        if by_weight and not weight_t:
            raise KerbwatchError(f"{label} was measured per tonne, so give --weight {label}=TONNES")
        for key, borrower in categories.items():
            if borrower.same_as == label and bool(borrower.weight_t) != by_weight:
                categories[key] = structs.replace(
                    borrower, same_as=None, vehicles=base.vehicles_of(key)
                )
        categories[label] = Category(
            f"Fitted to {source}", weight_t, vehicles=_vehicles(label, fits)
        )
        if old is None or label in VEHICLE_CLASSES:
            if (vehicle_class := names.find(label)) not in VEHICLE_CLASSES:
                hint = suggestion(label, [*VEHICLE_CLASSES, *base.categories])
                raise KerbwatchError(f"{source}: unknown class {label!r}; {hint}")
            taken[vehicle_class or ""].append(label)
    classes = base.classes | {
        vehicle_class: dict.fromkeys(labels, round(1 / len(labels), 6))
        for vehicle_class, labels in taken.items()
    }
    in_use = {
        key for mapping in base.classes.values() if isinstance(mapping, dict) for key in mapping
    }
    replaced = in_use - {key for to in classes.values() if isinstance(to, dict) for key in to}
    replaced -= {*per_tonne, *(category.same_as for category in categories.values())}
    return FactorSet(
        format=1,
        name=name,
        description=f"Curves fitted to {source}",
        source=f"Measurements in {source}. For other vehicles, {base.name}: {base.source}",
        notes=(
            f"Fitted, with exhaust only: {', '.join(per_tonne)}. The rest is {base.name}.",
            "Shares follow the numbers of measurements, not a real fleet, so set your own.",
            "A measurement's HC is given as voc, and its PM as pm10.",
        ),
        exhaust_pm10_is_pm25=base.exhaust_pm10_is_pm25,
        classes=classes,
        fuels=base.fuels,
        categories={key: each for key, each in categories.items() if key not in replaced},
    )


def _vehicles(label: str, fits: Fits) -> tuple[Vehicle, ...]:
    curves: dict[Group, dict[Any, Any]] = defaultdict(dict)
    points: dict[Group, int] = defaultdict(int)
    for (group, pollutant), fit in fits.items():
        if group.label == label:
            curves[group][pollutant] = fit.curve
            points[group] = max(points[group], fit.points)
    return tuple(
        Vehicle(
            share=round(points[group] / sum(points.values()), 6),
            fuel=group.fuel,
            age_years=group.age_years,
            g_per_km=g_per_km,
        )
        for group, g_per_km in curves.items()
    )
