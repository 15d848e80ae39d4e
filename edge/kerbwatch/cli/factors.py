"""`kerbwatch factors`: look up, inspect, fit and import emission factors."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import JsonOption, new_app, note, print_json, print_table
from kerbwatch.cli._results import study_command
from kerbwatch.cli._study_options import named_numbers
from kerbwatch.cli._table_options import with_table_options
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions, read_table
from kerbwatch.models.emissions import DEFAULT_SET
from kerbwatch.studies.factor_sets import describe_set, import_set, list_sets, look_up_factor
from kerbwatch.studies.fitting import HEXANE_G_MOL, WATER_PERCENT, FitOptions, Pipe, run_fit
from kerbwatch.studies.results import Results

app = new_app("Look up, inspect, fit and import emission factors.")


SetArgument = Annotated[str, typer.Argument(metavar="SET", help="A built-in set, or a set file.")]
_CLASS_HELP = "A vehicle class, or one of the set's own categories."
_LOG = "A tail-pipe log"


@study_command(app, "factors list", examples=False)
def list_built_in() -> Results:
    """The built-in sets."""
    return list_sets()


@study_command(app, "factors show", examples=False)
def show(
    set_name: SetArgument,
    vehicle_class: Annotated[
        str | None, typer.Argument(metavar="[CLASS]", help=_CLASS_HELP)
    ] = None,
) -> Results:
    """A set's source, fleet keys with their default shares, valid ranges and curves."""
    return describe_set(set_name, vehicle_class)


@study_command(app, "factors fit")
def fit(
    file: Annotated[Path, typer.Argument(help="Dynamometer results, or a tail-pipe log.")],
    table_options: TableOptions,
    output: Annotated[Path | None, typer.Option(help="The set file to write.")] = None,
    base: Annotated[
        str, typer.Option(metavar="SET", help="Supplies the classes that were not measured.")
    ] = DEFAULT_SET,
    form: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[POLLUTANT=]FORM",
            help="constant, inverse, power, quadratic or combined. By default the best.",
        ),
    ] = None,
    vehicle_class: Annotated[
        str, typer.Option("--class", help="If the file has no class column.")
    ] = "car",
    ages: Annotated[str, typer.Option(metavar="N,…", help="Fit age bands apart, as 10,20.")] = "",
    test_year: Annotated[int | None, typer.Option(help="Turns model years into ages.")] = None,
    weight: Annotated[
        str | None, typer.Option(metavar="CLASS=TONNES,…", help="For factors per tonne.")
    ] = None,
    pipe_mm: Annotated[
        float | None, typer.Option(min=1, max=1000, help="Inner diameter.", rich_help_panel=_LOG)
    ] = None,
    water_percent: Annotated[
        float, typer.Option(min=0, max=50, help="Of the exhaust's volume.", rich_help_panel=_LOG)
    ] = WATER_PERCENT,
    hc_g_mol: Annotated[
        float, typer.Option(min=1, max=500, help="HC's molar mass.", rich_help_panel=_LOG)
    ] = HEXANE_G_MOL,
) -> Results:
    """Fit speed curves to measurements, and with --output make a set of them."""
    edges = [edge.strip() for edge in ages.split(",") if ages]
    if not all(map(str.isdecimal, edges)):
        raise KerbwatchError(f"--ages takes whole years such as 10,20, not {ages!r}")
    given = FitOptions(
        base=base,
        forms=form or (),
        default_class=vehicle_class,
        ages=list(map(int, edges)),
        test_year=test_year,
        weights_t=named_numbers("--weight", weight if output else None),
        pipe=Pipe(pipe_mm, water_percent, hc_g_mol),
    )
    return run_fit(read_table(file, table_options), given, output)


@app.command()
def get(
    set_name: SetArgument,
    vehicle_class: Annotated[str, typer.Argument(metavar="CLASS", help=_CLASS_HELP)],
    pollutant: Annotated[str, typer.Argument(metavar="POLLUTANT", help="Such as co or pm10.")],
    speed: Annotated[float, typer.Option(metavar="KMH", help="Mean speed in km/h.")],
    age: Annotated[float | None, typer.Option(metavar="YEARS", help="Only this age.")] = None,
    fuel: Annotated[str | None, typer.Option(help="Only this fuel, such as diesel.")] = None,
    euro: Annotated[str | None, typer.Option(metavar="STAGE", help="Only this Euro stage.")] = None,
    as_json: JsonOption = False,
) -> None:
    """One factor in g/km. What you leave open is the set's default fleet."""
    factor = look_up_factor(set_name, vehicle_class, pollutant, speed, age, fuel, euro)
    _print(factor, as_json)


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
    _print(import_set(exhaust, table_options, wear, output), as_json)


def _print(results: Results, as_json: bool) -> None:
    """One row, with no title. Notes go to standard error only."""
    for text in results.notes:
        note(text)
    if as_json:
        print_json(results.document)
    else:
        print_table(results.tables[0].headings, results.tables[0].each_row())
