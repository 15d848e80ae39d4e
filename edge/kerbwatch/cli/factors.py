"""`kerbwatch factors`: look up, inspect, fit and import emission factors."""

import dataclasses
import re
from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._factors_fit import fit
from kerbwatch.cli._factors_show import (
    CLASS_HELP,
    SetArgument,
    list_sets,
    range_text,
    show,
    valid_range,
)
from kerbwatch.cli._output import JsonOption, new_app, note, print_json, print_table
from kerbwatch.cli._results import study_command
from kerbwatch.cli._table_options import with_table_options
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions, read_table
from kerbwatch.models.emissions import EmissionModel, guidebook, load_factor_set
from kerbwatch.models.emissions.factor_set import name_for_file, write_factor_set
from kerbwatch.models.emissions.fleet import (
    Member,
    default_members,
    fleet_keys,
    key_for_age,
)
from kerbwatch.models.emissions.guidebook import ExhaustRow, WearRow, rows_by_place

app = new_app("Look up, inspect, fit and import emission factors.")

study_command(app, "factors list", examples=False)(list_sets)
study_command(app, "factors show", examples=False)(show)
study_command(app, "factors fit")(fit)

_SPELLINGS = {"hc": "voc", "pm": "pm10", "pm2.5": "pm25", "gasoline": "petrol"}
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4", "v": "5", "vi": "6"}


@app.command()
def get(
    set_name: SetArgument,
    vehicle_class: Annotated[str, typer.Argument(metavar="CLASS", help=CLASS_HELP)],
    pollutant: Annotated[str, typer.Argument(metavar="POLLUTANT", help="Such as co or pm10.")],
    speed: Annotated[float, typer.Option(metavar="KMH", help="Mean speed in km/h.")],
    age: Annotated[float | None, typer.Option(metavar="YEARS", help="Only this age.")] = None,
    fuel: Annotated[str | None, typer.Option(help="Only this fuel, such as diesel.")] = None,
    euro: Annotated[str | None, typer.Option(metavar="STAGE", help="Only this Euro stage.")] = None,
    as_json: JsonOption = False,
) -> None:
    """One factor in g/km. What you leave open is the set's default fleet."""
    factor_set = load_factor_set(set_name)
    vehicle_class, pollutant = vehicle_class.lower(), _spelling(pollutant)
    EmissionModel(factor_set).members(vehicle_class)  # refuses an unknown class
    members = default_members(factor_set, vehicle_class)
    try:
        keys, ignored = _chosen_keys(members, age, fuel, euro)
    except KerbwatchError as error:
        raise KerbwatchError(f"{factor_set.name}, {vehicle_class}: {error}") from None
    model = EmissionModel(factor_set, {vehicle_class: {"-".join(keys): 1.0}} if keys else {})
    rates = model.rates(vehicle_class, speed).g_per_km
    vehicles = " ".join([vehicle_class, *keys])
    if pollutant not in rates:
        raise KerbwatchError(
            f"{factor_set.name} has no {pollutant} for {vehicles}, only {', '.join(rates)}"
        )
    blend = model.blends(vehicle_class)[pollutant]
    for trait in ignored:
        note(f"--{trait} has no effect: {factor_set.name} does not divide {vehicle_class} by it.")
    if blend.clamps(speed):
        note(f"{speed:g} km/h is outside the valid {range_text(blend)} km/h, and was clamped.")
    g_per_km = float(f"{rates[pollutant]:.9g}")  # 26.4, not 26.400000000000006
    if as_json:
        print_json(
            {
                "g_per_km": g_per_km,
                "speed_clamped": blend.clamps(speed),
                "valid_kmh": valid_range(blend),
                "ignored": ignored,
                "version": model.version,
            }
        )
    else:
        row = (factor_set.name, vehicles, pollutant, speed, g_per_km)
        print_table(("set", "vehicles", "pollutant", "km/h", "g/km"), [row])


def _spelling(word: str) -> str:
    return _SPELLINGS.get(word.lower(), word.lower())


def _chosen_keys(
    members: list[Member], age: float | None, fuel: str | None, euro: str | None
) -> tuple[list[str], list[str]]:
    """The fleet keys that the options stand for, and the options that the set has no use for."""
    known = fleet_keys(members)
    if age is not None and not age >= 0:
        raise KerbwatchError(f"--age must be 0 or more, not {age:g}")
    wanted = {}
    if fuel is not None:
        wanted["fuel"] = _spelling(fuel)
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


@app.command("import")
@with_table_options
def import_guidebook(
    exhaust: Annotated[Path, typer.Argument(help="The guidebook's hot exhaust coefficients.")],
    table_options: TableOptions,
    wear: Annotated[Path | None, typer.Option(help="Its tyre, brake and road wear table.")] = None,
    output: Annotated[Path | None, typer.Option(help="The set file to write.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Check the EMEP/EEA guidebook's table, and with --output make a set from it."""
    tables = [read_table(exhaust, table_options)]
    rows = rows_by_place(tables[0], ExhaustRow)
    worst_error = guidebook.verify(rows)
    wear_rows = None
    if wear:
        options = dataclasses.replace(table_options, where=(), sheet=None, header_line=None)
        tables.append(read_table(wear, options))
        wear_rows = list(rows_by_place(tables[1], WearRow).values())
    for table in tables:
        for assumption in table.notes:
            note(f"{table.path}: {assumption}")
    if output:
        write_factor_set(guidebook.build_set(name_for_file(output), rows, wear_rows), output)
        if not wear:
            note("Without --wear, the set's PM is from the exhaust alone.")
    written = str(output) if output else None
    if as_json:
        print_json({"checked": len(rows), "worst_relative_error": worst_error, "output": written})
    else:
        headings = ("check values reproduced", "worst relative error", "set written")
        print_table(headings, [(f"{len(rows):,} of {len(rows):,}", worst_error, written)])
