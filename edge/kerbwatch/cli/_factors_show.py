"""`kerbwatch factors list` and `show`: the sets' sources, ranges and curves."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import typer
from markupsafe import Markup

from kerbwatch.models.emissions import BUILT_IN_SETS, EmissionModel, FactorSet, load_factor_set
from kerbwatch.models.emissions.fleet import default_members, shares_by_trait
from kerbwatch.models.emissions.model import Blend
from kerbwatch.studies.results import Results, ResultTable, chart

SetArgument = Annotated[str, typer.Argument(metavar="SET", help="A built-in set, or a set file.")]
CLASS_HELP = "A vehicle class, or one of the set's own categories."
_SHOWN_SPEEDS_KMH = (10, 20, 30, 50, 70, 90, 110, 130)


def valid_range(blend: Blend) -> tuple[float, float] | None:
    return (blend.lowest_kmh, blend.highest_kmh) if blend.highest_kmh < math.inf else None


def range_text(blend: Blend) -> str:
    return f"{blend.lowest_kmh:g} to {blend.highest_kmh:g}" if valid_range(blend) else "any"


def _all_curves(factor_set: FactorSet, model: EmissionModel) -> Blend:
    """For the speeds at which every class's curves hold."""
    blends = (blend for name in factor_set.classes for blend in model.blends(name).values())
    return Blend(dict(part for blend in blends for part in blend.parts))


def _summary(factor_set: FactorSet, model: EmissionModel) -> dict[str, Any]:
    return {
        "name": factor_set.name,
        "version": model.version,
        "description": factor_set.description,
        "source": factor_set.source,
        "pollutants": model.pollutants,
        "valid_kmh": valid_range(_all_curves(factor_set, model)),
    }


def list_sets() -> Results:
    """The built-in sets."""
    sets = [(found, EmissionModel(found)) for found in map(load_factor_set, BUILT_IN_SETS)]
    rows = [
        (
            each.name,
            " ".join(model.pollutants),
            range_text(_all_curves(each, model)),
            each.description,
            each.source,
        )
        for each, model in sets
    ]
    headings = ("set", "pollutants", "valid km/h", "description", "source")
    table = ResultTable("sets", "The range is where every class's curves hold", headings, rows)
    return Results("Built-in factor sets", {"sets": [_summary(*pair) for pair in sets]}, [table])


def show(
    set_name: SetArgument,
    vehicle_class: Annotated[str | None, typer.Argument(metavar="[CLASS]", help=CLASS_HELP)] = None,
) -> Results:
    """A set's source, fleet keys with their default shares, valid ranges and curves."""
    factor_set = load_factor_set(set_name)
    model = EmissionModel(factor_set)
    names = [vehicle_class.lower()] if vehicle_class else list(factor_set.classes)
    classes = {name: _describe_class(factor_set, model, name) for name in names}
    about = [("description", factor_set.description), ("source", factor_set.source)]
    fleet_rows = [
        (name, trait, ", ".join(f"{key} {share * 100:.3g}" for key, share in shares.items()))
        for name, each in classes.items()
        for trait, shares in each["fleet"].items()
    ]
    curve_rows = [
        (name, pollutant, range_text(model.blends(name)[pollutant]), *curve["g_per_km"])
        for name, each in classes.items()
        for pollutant, curve in each["curves"].items()
    ]
    headings = ("class", "pollutant", "valid km/h", *map(str, _SHOWN_SPEEDS_KMH))
    title = "g/km by speed in km/h (a dash is outside the valid range)"
    return Results(
        model.version,
        _summary(factor_set, model) | {"speeds_kmh": _SHOWN_SPEEDS_KMH, "classes": classes},
        [
            ResultTable("about", "About the set", ("what", "text"), about),
            ResultTable(
                "fleet", "Default fleet", ("class", "by", "keys and shares, %"), fleet_rows
            ),
            ResultTable("curves", title, headings, curve_rows),
        ],
        factor_set.notes,
        lambda: _figures(model, names),
        main_table="curves",
    )


def _at(blend: Blend, speeds_kmh: Sequence[int]) -> list[float | None]:
    return [None if blend.clamps(speed) else blend.g_per_km(speed) for speed in speeds_kmh]


def _describe_class(factor_set: FactorSet, model: EmissionModel, name: str) -> dict[str, Any]:
    curves = {
        pollutant: {"valid_kmh": valid_range(blend), "g_per_km": _at(blend, _SHOWN_SPEEDS_KMH)}
        for pollutant, blend in model.blends(name).items()
    }
    return {"fleet": shares_by_trait(default_members(factor_set, name)), "curves": curves}


def _figures(model: EmissionModel, names: list[str]) -> Iterator[Markup]:
    speeds = range(5, 131)
    for pollutant in model.pollutants:
        blends = {name: model.blends(name).get(pollutant) for name in names}
        lines = {
            name: _at(blend, speeds) for name, blend in blends.items() if blend and blend.parts
        }
        if lines:
            yield chart(f"{pollutant} of the default fleet", speeds, lines, ("km/h", "g/km"))
