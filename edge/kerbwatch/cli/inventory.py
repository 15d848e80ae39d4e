"""`kerbwatch inventory`: a year's road emissions from counts or from fuel use."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.cli._selection import FromOption, StationsOption, UntilOption
from kerbwatch.cli._study_options import (
    ClassOption,
    MappingOption,
    MinutesOption,
    RestDaysOption,
    StoreOption,
    chosen_classes,
    chosen_rest_days,
    named_numbers,
    open_counts,
)
from kerbwatch.files.tables import TableOptions
from kerbwatch.models.emissions import DEFAULT_SET
from kerbwatch.studies.inventory.reading import ReadingOptions
from kerbwatch.studies.inventory.study import InventoryOptions, run_inventory
from kerbwatch.studies.results import Results

app = new_app()

_FUEL_USE = "The fuel-use method"


@study_command(app, "inventory")
def inventory(
    table_options: TableOptions,
    census: Annotated[Path | None, typer.Argument(help="Counts by link, or fuel use.")] = None,
    factors: Annotated[
        str | None, typer.Option(metavar="SET", help=f"By default {DEFAULT_SET}, or a station's.")
    ] = None,
    fleet: Annotated[Path | None, typer.Option(help="Shares by fuel, age or stage; TOML.")] = None,
    speeds: Annotated[Path | None, typer.Option(help="Speeds by link, and by hour.")] = None,
    speed: Annotated[
        float | None, typer.Option(min=1, max=250, help="km/h where none is measured.")
    ] = None,
    length_km: Annotated[
        float | None, typer.Option(min=0, max=10_000, help="For links that have no length.")
    ] = None,
    days: Annotated[
        str | None, typer.Option(metavar="KIND=N,…", help="Such as weekday=262,weekend=103.")
    ] = None,
    rest_days: RestDaysOption = None,
    calendar: Annotated[
        str | None,
        typer.Option(metavar="tehran|FILE", help="Factors by month, weekday and hour; TOML."),
    ] = None,
    mapping: MappingOption = None,
    classes: ClassOption = None,
    minutes: MinutesOption = None,
    config: StoreOption = None,
    stations: StationsOption = None,
    start: FromOption = None,
    until: UntilOption = None,
    geojson: Annotated[Path | None, typer.Option(help="Write the links as GeoJSON.")] = None,
    detail: Annotated[
        bool, typer.Option("--detail", help="Give --csv every link, hour, class and age.")
    ] = False,
    load_factor: Annotated[
        float | None, typer.Option(min=0, max=1, help="0.25 by default.", rich_help_panel=_FUEL_USE)
    ] = None,
    sulphur: Annotated[
        str | None,
        typer.Option(metavar="FUEL=PERCENT,…", help="By weight.", rich_help_panel=_FUEL_USE),
    ] = None,
) -> Results:
    """Road emissions by link, hour, class, age and pollutant."""
    reading = ReadingOptions(table_options, mapping, chosen_classes(classes), minutes)
    given = InventoryOptions(
        factors=factors,
        fleet=fleet,
        speeds=speeds,
        speed_kmh=speed,
        length_km=length_km,
        days=named_numbers("--days", days),
        rest_days=chosen_rest_days(rest_days),
        calendar=calendar,
        geojson=geojson,
        detail=detail,
        load_factor=load_factor,
        sulphur_percent=named_numbers("--sulphur", sulphur and sulphur.lower()),
    )
    with open_counts(census, config, stations, start, until) as counts:
        return run_inventory(counts, reading, given)
