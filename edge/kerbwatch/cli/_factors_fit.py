"""`kerbwatch factors fit`: speed curves from measurements."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions, read_table
from kerbwatch.models.emissions import DEFAULT_SET, load_factor_set
from kerbwatch.models.emissions.factor_set import name_for_file, write_factor_set
from kerbwatch.studies import fitting
from kerbwatch.studies.columns import named_numbers, notes_of
from kerbwatch.studies.results import Results

_LOG = "A tail-pipe log"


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
    ] = fitting.WATER_PERCENT,
    hc_g_mol: Annotated[
        float, typer.Option(min=1, max=500, help="HC's molar mass.", rich_help_panel=_LOG)
    ] = fitting.HEXANE_G_MOL,
) -> Results:
    """Fit speed curves to measurements, and with --output make a set of them."""
    edges = [edge.strip() for edge in ages.split(",") if ages]
    if not all(map(str.isdecimal, edges)):
        raise KerbwatchError(f"--ages takes whole years such as 10,20, not {ages!r}")
    base_set, table = load_factor_set(base), read_table(file, table_options)
    groups = fitting.read_groups(table, vehicle_class, list(map(int, edges)), test_year)
    if fitting.is_log(table):
        measured = fitting.read_log(table, groups, fitting.Pipe(pipe_mm, water_percent, hc_g_mol))
    else:
        measured = fitting.read_test_results(table, groups)
    fits = fitting.fit_all(measured, fitting.chosen_forms(form or (), measured))
    notes = notes_of(table)
    if output:
        weights_t = named_numbers("--weight", weight) if weight else {}
        name = name_for_file(output)
        fitted = fitting.fitted_set(name, file.name, fits, measured, base_set, weights_t)
        write_factor_set(fitted, output)
        notes += [*fitted.notes, f"Wrote {output}; name it in a station's `factors`."]
    return fitting.fit_results(file.name, fits, measured, str(output) if output else None, notes)
