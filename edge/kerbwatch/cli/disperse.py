from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kerbwatch.cli._output import new_app, note
from kerbwatch.cli._results import study_command
from kerbwatch.cli._selection import FromOption, UntilOption, chosen_period, chosen_stations
from kerbwatch.core.config import load_config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.reader import Period, Reader
from kerbwatch.studies.results import Results

if TYPE_CHECKING:
    from kerbwatch.studies.dispersion.model import Case

app = new_app()


def _stored_case(config_path: Path, station: str | None, period: Period, pollutant: str) -> "Case":
    from kerbwatch.studies.dispersion.study import station_case
    from kerbwatch.studies.stored_hours import stored_hours

    config = load_config(config_path)
    with closing(open_database(config.data_dir)) as db:
        reader = Reader(db)
        names = chosen_stations(config, reader, [station] if station else None)
        if len(names) != 1:
            raise KerbwatchError(f"choose one --station; known: {', '.join(names[:20]) or 'none'}")
        hours = stored_hours(reader, names[0], config.site(names[0]), period)
    return station_case(names[0], config.site(names[0]), hours, pollutant)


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
    from kerbwatch.studies.dispersion.model import run_case
    from kerbwatch.studies.dispersion.scenario import load_case
    from kerbwatch.studies.dispersion.study import dispersion_results, outcome_map

    if config and not scenario:
        period = chosen_period(start, until)
        case = _stored_case(config, station, period, (pollutant or "nox").lower())
    elif not scenario or config:
        raise KerbwatchError("give either a scenario file or --config; --example runs one")
    elif station or pollutant or start or until:
        raise KerbwatchError("--station, --pollutant, --from and --until go with --config")
    else:
        case = load_case(scenario, table_options)
    outcome = run_case(case, each_hour or config is not None)
    if geojson:
        note(outcome_map(case, outcome).write_geojson(geojson))
    return dispersion_results(case, outcome)
