"""`kerbwatch stationary`: emissions of plants, industry and households."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.files.tables import TableOptions
from kerbwatch.studies.heating import BASE_C
from kerbwatch.studies.results import Results
from kerbwatch.studies.stationary import STACK_K, StationaryFiles, run_stationary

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
    files = StationaryFiles(fuel, factors, districts, temperatures, roads)
    return run_stationary(files, table_options, base_c, stack_k)
