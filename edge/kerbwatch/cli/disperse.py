"""`kerbwatch disperse`: concentrations around roads and stacks."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.cli._selection import FromOption, UntilOption
from kerbwatch.cli._study_options import open_selection
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions
from kerbwatch.studies.results import Results

app = new_app()


@study_command(app, "disperse")
def disperse(
    scenario: Annotated[Path | None, typer.Argument(help="A scenario file.")] = None,
    config: Annotated[
        Path | None, typer.Option(help="Model a station's road from its stored traffic and wind.")
    ] = None,
    station: Annotated[str | None, typer.Option(help="With --config: which station.")] = None,
    pollutant: Annotated[str | None, typer.Option(help="With --config: nox by default.")] = None,
    start: FromOption = None,
    until: UntilOption = None,
    each_hour: Annotated[
        bool, typer.Option("--each-hour", help="Compute every hour alone, however many.")
    ] = False,
    geojson: Annotated[Path | None, typer.Option(help="Write the map as GeoJSON.")] = None,
    *,
    table_options: TableOptions,
) -> Results:
    """Estimate the concentrations that roads and stacks cause around them."""
    from kerbwatch.studies.dispersion.study import run_scenario, run_station

    if config and not scenario:
        with open_selection(config, [station] if station else None, start, until) as stored:
            return run_station(stored, (pollutant or "nox").lower(), geojson)
    if not scenario or config:
        raise KerbwatchError("give either a scenario file or --config; --example runs one")
    if station or pollutant or start or until:
        raise KerbwatchError("--station, --pollutant, --from and --until go with --config")
    return run_scenario(scenario, table_options, each_hour, geojson)
