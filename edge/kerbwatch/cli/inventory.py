"""`kerbwatch inventory`: a year's road emissions from counts or from fuel use."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from msgspec import structs

from kerbwatch.cli import _counts
from kerbwatch.cli._output import new_app
from kerbwatch.cli._results import study_command
from kerbwatch.cli._selection import FromOption, StationsOption, UntilOption
from kerbwatch.core.config import Site
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions
from kerbwatch.files.toml_files import read_toml
from kerbwatch.models.emissions import DEFAULT_SET, EmissionModel, load_factor_set
from kerbwatch.studies.columns import named_numbers
from kerbwatch.studies.inventory import fuel_use
from kerbwatch.studies.inventory.blocks import Source
from kerbwatch.studies.inventory.census import ClassNames
from kerbwatch.studies.inventory.reading import ReadingOptions, read_census
from kerbwatch.studies.inventory.report import inventory_results, write_geojson
from kerbwatch.studies.inventory.study import DEFAULT_SPEED_KMH, Assumptions, build_inventory
from kerbwatch.studies.inventory.year import Calendar, load_calendar
from kerbwatch.studies.results import Results

app = new_app()

Fleet = dict[str, dict[str, float]]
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
    rest_days: _counts.RestDaysOption = None,
    calendar: Annotated[
        str | None,
        typer.Option(metavar="tehran|FILE", help="Factors by month, weekday and hour; TOML."),
    ] = None,
    mapping: _counts.MappingOption = None,
    classes: _counts.ClassOption = None,
    minutes: _counts.MinutesOption = None,
    config: _counts.StoreOption = None,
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
    _counts.require_one_source(census, config, stations, start, until)
    _require_geojson_name(geojson)
    shares = read_toml(fleet, Fleet) if fleet else {}
    year = load_calendar(calendar)
    source = Source(census, replace(table_options, shared=bool(speeds))) if census else None
    factor_set = load_factor_set(factors or DEFAULT_SET)
    chosen = _counts.chosen_classes(classes)
    if source and fuel_use.is_fuel_use(source.table):
        if any((speeds, days, rest_days, calendar, mapping, minutes, geojson, detail, length_km)):
            raise KerbwatchError(f"{census}: fuel use has no links, days or hours to set or save")
        method = fuel_use.FuelUse(
            factor_set,
            shares,
            ClassNames(factor_set.categories, chosen),
            speed or DEFAULT_SPEED_KMH,
            fuel_use.STUDY_LOAD_FACTOR if load_factor is None else load_factor,
            named_numbers("--sulphur", sulphur.lower()) if sulphur else {},
        )
        return fuel_use.fuel_use_results(source.whole(), method)
    if load_factor is not None or sulphur:
        raise KerbwatchError("--load-factor and --sulphur belong to fuel use, never to counts")

    if source:
        counts = read_census(
            source, ReadingOptions(mapping, chosen, minutes, factor_set.categories)
        )
        models = [EmissionModel(factor_set, shares)] * len(counts.links)
        default_kmh = [speed or DEFAULT_SPEED_KMH] * len(counts.links)
    elif config:
        counts, sites = _counts.read_stations(config, stations, start, until)
        by_site = {name: _model(site, factors, shares) for name, site in sites.items()}
        models = [by_site[link.site] for link in counts.links]
        default_kmh = [speed or sites[link.site].speed_limit_kmh for link in counts.links]
        if not calendar and not rest_days:
            year = _calendar_of(sites)
    if rest_days:
        year = structs.replace(year, rest_days=_counts.chosen_rest_days(rest_days))
    if days:
        year = structs.replace(year, days=named_numbers("--days", days))
    speed_options = replace(table_options.for_second_file(), date_order=table_options.date_order)
    given = Assumptions(year, models, default_kmh, length_km, speeds, speed_options)
    result = build_inventory(counts, given)
    notes = counts.notes + (write_geojson(result, geojson) if geojson else [])
    return inventory_results(result, census.name if census else "the stations", notes, detail)


def _require_geojson_name(path: Path | None) -> None:
    """Also keeps a slip from overwriting the census."""
    if path and path.suffix.lower() not in (".geojson", ".json"):
        raise KerbwatchError(f"{path}: the name of a GeoJSON file ends in .geojson or .json")


def _model(site: Site, factors: str | None, shares: Fleet) -> EmissionModel:
    """A station's fleet is in the terms of its own set, so another set does without it."""
    own_fleet = site.fleet if factors in (None, site.factors) else {}
    return EmissionModel(load_factor_set(factors or site.factors), shares or own_fleet)


def _calendar_of(sites: dict[str, Site]) -> Calendar:
    choices = {tuple(sorted(site.rest_days)) for site in sites.values()}
    if len(choices) > 1:
        raise KerbwatchError("the stations' rest days differ; give --rest-days or --station")
    return Calendar(rest_days=choices.pop())
