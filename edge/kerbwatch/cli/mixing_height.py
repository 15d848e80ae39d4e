"""`kerbwatch mixing-height`: the afternoon's mixing height from a morning sounding."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.files.tables import TableOptions, read_table
from kerbwatch.studies.mixing_height import run_mixing_height
from kerbwatch.studies.results import Results

app = new_app()


@study_command(app, "mixing-height")
def mixing_height(
    file: Annotated[Path, typer.Argument(help="Morning soundings: height, temperature and wind.")],
    max_temperature: Annotated[
        float | None, typer.Option(min=-90, max=60, help="The day's highest at the ground, °C.")
    ] = None,
    *,
    table_options: TableOptions,
) -> Results:
    """Give the afternoon's mixing height and ventilation rate, by Holzworth's method."""
    return run_mixing_height(read_table(file, table_options), max_temperature)
