"""`kerbwatch forecast`: a fleet and its emissions through the years."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.studies.forecast import run_forecast
from kerbwatch.studies.results import Results

app = new_app()


@study_command(app, "forecast")
def forecast(
    scenario: Annotated[Path, typer.Argument(help="The fleet and its scenarios, in TOML.")],
) -> Results:
    """A fleet's growth and emissions, with scenarios side by side against the baseline."""
    return run_forecast(scenario)
