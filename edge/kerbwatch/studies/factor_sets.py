"""Lists and describes sets of emission factors, looks one up, and imports the guidebook's."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from markupsafe import Markup

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.quantities import label
from kerbwatch.files.tables import TableOptions, name_key, read_table
from kerbwatch.models.emissions import (
    BUILT_IN_SETS,
    EmissionModel,
    FactorSet,
    guidebook,
    load_factor_set,
)
from kerbwatch.models.emissions.factor_set import name_for_file, write_factor_set
from kerbwatch.models.emissions.fleet import (
    Member,
    default_members,
    fleet_keys,
    key_for_age,
    shares_by_trait,
)
from kerbwatch.models.emissions.guidebook import ExhaustRow, WearRow, rows_by_place
from kerbwatch.models.emissions.model import Blend
from kerbwatch.studies.columns import FUEL_WORDS, POLLUTANT_WORDS
from kerbwatch.studies.results import Results, ResultTable, chart

_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4", "v": "5", "vi": "6"}
_SHOWN_SPEEDS_KMH = (10, 20, 30, 50, 70, 90, 110, 130)


def _valid_range(blend: Blend) -> tuple[float, float] | None:
    return (blend.lowest_kmh, blend.highest_kmh) if blend.highest_kmh < math.inf else None


def _range_text(blend: Blend) -> str:
    return f"{blend.lowest_kmh:g} to {blend.highest_kmh:g}" if _valid_range(blend) else "any"


def _all_curves(factor_set: FactorSet, model: EmissionModel) -> Blend:
    """A blend of every class's curves, whose valid range is where all of them hold."""
    blends = (blend for name in factor_set.classes for blend in model.blends(name).values())
    return Blend(dict(part for blend in blends for part in blend.parts))


def _summary(factor_set: FactorSet, model: EmissionModel) -> dict[str, Any]:
    return {
        "name": factor_set.name,
        "version": model.version,
        "description": factor_set.description,
        "source": factor_set.source,
        "pollutants": model.pollutants,
        "valid_kmh": _valid_range(_all_curves(factor_set, model)),
    }


def list_sets() -> Results:
    sets = [(found, EmissionModel(found)) for found in map(load_factor_set, BUILT_IN_SETS)]
    rows = [
        (
            each.name,
            " ".join(model.pollutants),
            _range_text(_all_curves(each, model)),
            each.description,
            each.source,
        )
        for each, model in sets
    ]
    headings = ("set", "pollutants", "valid km/h", "description", "source")
    table = ResultTable("sets", "The range is where every class's curves hold", headings, rows)
    return Results("Built-in factor sets", {"sets": [_summary(*pair) for pair in sets]}, [table])


def describe_set(set_name: str, vehicle_class: str | None) -> Results:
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
        (name, pollutant, _range_text(model.blends(name)[pollutant]), *curve["g_per_km"])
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
        pollutant: {"valid_kmh": _valid_range(blend), "g_per_km": _at(blend, _SHOWN_SPEEDS_KMH)}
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
            yield chart(f"{label(pollutant)} of the default fleet", speeds, lines, ("km/h", "g/km"))


def look_up_factor(
    set_name: str,
    vehicle_class: str,
    pollutant: str,
    speed_kmh: float,
    age: float | None,
    fuel: str | None,
    euro: str | None,
) -> Results:
    factor_set = load_factor_set(set_name)
    vehicle_class, pollutant = (
        vehicle_class.lower(),
        _spelling(name_key(pollutant), POLLUTANT_WORDS),
    )
    EmissionModel(factor_set).members(vehicle_class)  # refuses an unknown class
    members = default_members(factor_set, vehicle_class)
    try:
        keys, ignored = _chosen_keys(members, age, fuel, euro)
    except KerbwatchError as error:
        raise KerbwatchError(f"{factor_set.name}, {vehicle_class}: {error}") from None
    model = EmissionModel(factor_set, {vehicle_class: {"-".join(keys): 1.0}} if keys else {})
    rates = model.rates(vehicle_class, speed_kmh).g_per_km
    vehicles = " ".join([vehicle_class, *keys])
    if pollutant not in rates:
        raise KerbwatchError(
            f"{factor_set.name} has no {pollutant} for {vehicles}, only {', '.join(rates)}"
        )
    blend = model.blends(vehicle_class)[pollutant]
    notes = [
        f"--{trait} has no effect: {factor_set.name} does not divide {vehicle_class} by it."
        for trait in ignored
    ]
    if clamped := blend.clamps(speed_kmh):
        notes.append(
            f"{speed_kmh:g} km/h is outside the valid {_range_text(blend)} km/h, and was clamped."
        )
    g_per_km = float(f"{rates[pollutant]:.9g}")  # 26.4, not 26.400000000000006
    document = {
        "g_per_km": g_per_km,
        "speed_clamped": clamped,
        "valid_kmh": _valid_range(blend),
        "ignored": ignored,
        "version": model.version,
    }
    headings = ("set", "vehicles", "pollutant", "km/h", "g/km")
    row = (factor_set.name, vehicles, pollutant, speed_kmh, g_per_km)
    return Results(model.version, document, [ResultTable("factor", "", headings, [row])], notes)


def _spelling(word: str, synonyms: Mapping[str, str]) -> str:
    return synonyms.get(word.lower(), word.lower())


def _chosen_keys(
    members: list[Member], age: float | None, fuel: str | None, euro: str | None
) -> tuple[list[str], list[str]]:
    """The fleet keys that the options stand for, and the options that the set has no use for."""
    known = fleet_keys(members)
    if age is not None and not age >= 0:
        raise KerbwatchError(f"--age must be 0 or more, not {age:g}")
    wanted = {}
    if fuel is not None:
        wanted["fuel"] = _spelling(fuel, FUEL_WORDS)
    if euro is not None:
        stage = re.sub(r"[\s-]+", "_", euro.lower().removeprefix("euro").strip(" -_"))
        wanted["euro"] = f"euro{_ROMAN.get(stage, stage)}"
    if age is not None:
        wanted["age"] = key_for_age(members, age) if "age" in known.values() else ""
    keys = {trait: key for trait, key in wanted.items() if trait in known.values()}
    for trait, key in keys.items():
        if known.get(key) != trait:
            choices = ", ".join(name for name in known if known[name] == trait)
            raise KerbwatchError(f"no factors for {key}, only for {choices}")
    if keys and not any(keys.items() <= member.traits.items() for member in members):
        raise KerbwatchError(f"no vehicle is {' and '.join(keys.values())}")
    return list(keys.values()), [trait for trait in wanted if trait not in keys]


def import_set(
    exhaust: Path, table_options: TableOptions, wear: Path | None, output: Path | None
) -> Results:
    """Checks the guidebook's coefficients against its check values, and may write them as a set."""
    tables = [read_table(exhaust, table_options)]
    rows = rows_by_place(tables[0], ExhaustRow)
    worst_error = guidebook.verify(rows)
    wear_rows = None
    if wear:
        options = replace(table_options, where=(), sheet=None, header_line=None)
        tables.append(read_table(wear, options))
        wear_rows = list(rows_by_place(tables[1], WearRow).values())
    notes = [f"{table.path}: {text}" for table in tables for text in table.notes]
    if output:
        write_factor_set(guidebook.build_set(name_for_file(output), rows, wear_rows), output)
        if not wear:
            notes.append("Without --wear, the set's PM is from the exhaust alone.")
    written = str(output) if output else None
    document = {"checked": len(rows), "worst_relative_error": worst_error, "output": written}
    headings = ("check values reproduced", "worst relative error", "set written")
    row = (f"{len(rows):,} of {len(rows):,}", worst_error, written)
    return Results(exhaust.name, document, [ResultTable("checks", "", headings, [row])], notes)
