from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.cli._selection import (
    FromOption,
    StationsOption,
    UntilOption,
    chosen_period,
    chosen_stations,
)
from kerbwatch.core.config import load_config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions, read_table
from kerbwatch.files.toml_files import suggestion
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.reader import Period, Reader
from kerbwatch.studies.results import Results

if TYPE_CHECKING:
    from kerbwatch.studies.attribution import Observations

app = new_app()


def _stored(
    path: Path, stations: list[str] | None, period: Period, pollutant: str, notes: list[str]
) -> list["Observations"]:
    from kerbwatch.studies.attribution import stored_observations
    from kerbwatch.studies.stored_hours import stored_hours

    config = load_config(path)
    parts = []
    with closing(open_database(config.data_dir)) as db:
        reader = Reader(db)
        for name in chosen_stations(config, reader, stations):
            site = config.site(name)
            hours = stored_hours(reader, name, site, period)
            try:
                parts.append(stored_observations(name, site, hours, pollutant))
            except KerbwatchError as error:
                if stations:
                    raise
                notes.append(str(error))
    if not parts:
        raise KerbwatchError(notes[0] if notes else "nothing is stored yet")
    return parts


def _common_units(parts: list["Observations"]) -> dict[str, str]:
    units: dict[str, str] = {}
    for part in parts:
        for name, unit in part.units.items():
            if units.setdefault(name, unit) != unit:
                raise KerbwatchError(
                    f"{part.station} has {name} in {unit}, and others in {units[name]}; "
                    "fit them apart"
                )
    return units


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
    ] = 16.5,
    *,
    table_options: TableOptions,
) -> Results:
    """Estimate the shares of traffic, heating and background in a measured pollutant."""
    from kerbwatch.studies import attribution

    for term in without or ():
        if term not in attribution.OPTIONAL_TERMS:
            raise KerbwatchError(f"--without: {suggestion(term, attribution.OPTIONAL_TERMS)}")
    if bool(files) == bool(config):
        raise KerbwatchError("give either files or --config; --example runs one")
    if files and (stations or start or until):
        raise KerbwatchError("--station, --from and --until go with --config; try --where")
    notes: list[str] = []
    parts = []
    if config:
        pollutant = (pollutant or "no2").lower()
        parts = _stored(config, stations, chosen_period(start, until), pollutant, notes)
    for file in files or ():
        table = read_table(file, replace(table_options, shared=bool(weather)))
        pollutant, own = attribution.table_observations(table, pollutant, logged or ())
        parts += own
        notes += table.notes
    if weather:
        table = read_table(
            weather, replace(table_options.for_second_file(), timezone=table_options.timezone)
        )
        added = attribution.weather_observations(table)
        parts = [part.joined(added) for part in parts]
        notes += [f"{weather.name}: {text}" for text in table.notes]
    parts = [part.with_heating(heating_base) for part in parts]
    parts = [part.daily() for part in parts] if daily else parts
    units = _common_units(parts)
    sample = attribution.pooled(parts, without or (), notes)
    units = {name: unit for name, unit in units.items() if name in sample.columns}
    return attribution.attribution_results(
        attribution.attribute(sample), pollutant or "", units, notes
    )
