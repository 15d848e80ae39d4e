"""`kerbwatch stationary`: emissions of plants, industry and households."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.files.tables import TableOptions, read_table
from kerbwatch.studies.columns import notes_of
from kerbwatch.studies.data import study_file
from kerbwatch.studies.heating import BASE_C
from kerbwatch.studies.results import Results
from kerbwatch.studies.stationary import (
    STACK_K,
    Report,
    read_factors,
    read_road_tonnes,
    read_sources,
)

app = new_app()


@study_command(app, "stationary")
def stationary(
    fuel: Annotated[Path, typer.Argument(help="Columns name, sector, fuel, amount and unit.")],
    table_options: TableOptions,
    factors: Annotated[Path | None, typer.Option(help="Your own factors in g/GJ.")] = None,
    districts: Annotated[Path | None, typer.Option(help="Units by district and sector.")] = None,
    temperatures: Annotated[
        Path | None, typer.Option(help="A year's temperatures, to spread heating over days.")
    ] = None,
    base_c: Annotated[float, typer.Option(min=0, max=30, help="Heating starts below it.")] = BASE_C,
    stack_k: Annotated[float, typer.Option(min=0, max=100, help="K of the stack limit.")] = STACK_K,
    roads: Annotated[
        Path | None, typer.Option(help="The JSON of `inventory`, for each sector's share.")
    ] = None,
) -> Results:
    """Fuel × factor by sector, with point sources, districts, evaporation and heating."""
    table = read_table(fuel, replace(table_options, shared=bool(factors or districts)))
    second = table_options.for_second_file()
    factor_table = (
        read_table(factors, second)
        if factors
        else read_table(study_file("tehran-stationary-factors.csv"))
    )
    sources = read_sources(table, read_factors(factor_table))
    report = Report(sources, read_road_tonnes(roads) if roads else None)
    report.add_stacks(stack_k)
    report.add_districts(read_table(districts, second) if districts else None)
    if temperatures:
        options = TableOptions(
            columns=table_options.columns,
            units=table_options.units,
            date_order=table_options.date_order,
        )
        report.add_heating(read_table(temperatures, options), base_c)
    origin = factors.name if factors else "the Tehran master plan of 1997 (--factors)"
    notes = [*notes_of(table), *notes_of(factor_table), f"Estimated with the factors of {origin}."]
    return report.results(fuel.name, notes)
