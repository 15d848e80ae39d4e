"""`kerbwatch attribute`: the shares of traffic, heating and background in a pollutant."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.cli._selection import FromOption, StationsOption, UntilOption
from kerbwatch.cli._study_options import open_selection
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions
from kerbwatch.studies.heating import BASE_C
from kerbwatch.studies.results import Results

app = new_app()


@study_command(app, "attribute")
def attribute(
    files: Annotated[
        list[Path] | None, typer.Argument(help="Daily or hourly pollutant, traffic and weather.")
    ] = None,
    pollutant: Annotated[
        str | None, typer.Option(help="By default a file's only one, or the store's no2.")
    ] = None,
    config: Annotated[Path | None, typer.Option(help="Take the store's hours instead.")] = None,
    stations: StationsOption = None,
    start: FromOption = None,
    until: UntilOption = None,
    weather: Annotated[
        Path | None, typer.Option(help="A table of rain, mixing height or other weather to add.")
    ] = None,
    daily: Annotated[bool, typer.Option("--daily", help="Fit daily means.")] = False,
    without: Annotated[
        list[str] | None, typer.Option(metavar="TERM", help="Leave out a term, such as heating.")
    ] = None,
    logged: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="The pollutant, or traffic, is a natural logarithm."),
    ] = None,
    heating_base: Annotated[
        float, typer.Option(min=0, max=30, help="°C below which buildings are heated.")
    ] = BASE_C,
    *,
    table_options: TableOptions,
) -> Results:
    """Estimate the shares of traffic, heating and background in a measured pollutant."""
    from kerbwatch.studies.attribution import AttributionOptions, run_attribution

    if bool(files) == bool(config):
        raise KerbwatchError("give either files or --config; --example runs one")
    if files and (stations or start or until):
        raise KerbwatchError("--station, --from and --until go with --config; try --where")
    given = AttributionOptions(pollutant, weather, daily, without or (), logged or (), heating_base)
    if config:
        with open_selection(config, stations, start, until) as stored:
            return run_attribution(stored, table_options, given)
    return run_attribution(files or (), table_options, given)
