"""`kerbwatch drive`: the driving modes of speed traces."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.files.tables import TableOptions
from kerbwatch.studies.drive import run_drive
from kerbwatch.studies.results import Results

app = new_app()


@study_command(app, "drive")
def drive(
    traces: Annotated[list[Path], typer.Argument(help="Speed traces (table or GPX), or runs.")],
    table_options: TableOptions,
    step: Annotated[
        float | None, typer.Option(min=0.001, max=60, help="Seconds per row, if it has no times.")
    ] = None,
    clusters: Annotated[
        int | None, typer.Option(min=1, help="By default 4, if there are 8 runs or more.")
    ] = None,
    leave_out: Annotated[
        str, typer.Option(metavar="NAME,…", help="Routes or runs that are not clustered.")
    ] = "",
) -> Results:
    """Idle, accelerating, decelerating and steady shares, and the representative runs."""
    left_out = {name.strip() for name in leave_out.split(",")} - {""}
    return run_drive(traces, table_options, step, clusters, left_out)
