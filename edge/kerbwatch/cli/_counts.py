"""Options that choose counts: a file with its mapping, or stations' stored traffic."""

from contextlib import closing
from pathlib import Path
from typing import Annotated, get_args

import typer

from kerbwatch.cli._selection import chosen_period, chosen_stations
from kerbwatch.core.config import Site, load_config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import DayName, day_numbers
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.reader import Reader
from kerbwatch.studies.inventory.census import Census, stored_census

StoreOption = Annotated[
    Path | None, typer.Option("--config", help="Use this edge's stored traffic instead of a file.")
]
MappingOption = Annotated[
    str | None, typer.Option(metavar="NAME|FILE", help="dft, webtris or a column mapping in TOML.")
]
ClassOption = Annotated[
    list[str] | None,
    typer.Option("--class", metavar="HEADER=CLASS", help="A column's class, or total or ignore."),
]
MinutesOption = Annotated[
    float | None, typer.Option(min=0.1, max=1440, help="How long each count lasted.")
]
RestDaysOption = Annotated[
    str | None, typer.Option(metavar="DAY,…", help="Such as fri. By default sat,sun.")
]


def require_one_source(file: Path | None, config: Path | None, *selection: object) -> None:
    if (file is None) == (config is None):
        raise KerbwatchError("give either a file or --config; --example runs a worked example")
    if file and any(selection):
        raise KerbwatchError("--station, --from and --until go with --config; a file takes --where")


def chosen_classes(given: list[str] | None) -> dict[str, str]:
    pairs = [text.rpartition("=") for text in given or ()]
    for header, _, name in pairs:
        if not header.strip():
            raise KerbwatchError(f"--class takes HEADER=CLASS, not {name!r}")
    return {header.strip(): name.strip().lower() for header, _, name in pairs}


def chosen_rest_days(text: str) -> tuple[DayName, ...]:
    numbers = () if text.strip().lower() == "none" else day_numbers(text.split(","))
    return tuple(get_args(DayName)[number] for number in numbers)


def read_stations(
    config_path: Path, stations: list[str] | None, start: str | None, until: str | None
) -> tuple[Census, dict[str, Site]]:
    period, config = chosen_period(start, until), load_config(config_path)
    with closing(open_database(config.data_dir)) as db:
        reader = Reader(db)
        sites = {name: config.site(name) for name in chosen_stations(config, reader, stations)}
        census = stored_census(reader, sites, period)
    return census, {link.site: sites[link.site] for link in census.links}
