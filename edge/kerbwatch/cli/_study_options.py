"""Options that several studies share: their counts or stored stations, classes and days."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, get_args

import typer

from kerbwatch.cli._selection import chosen_period, open_stations
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import DayName, day_numbers
from kerbwatch.studies.stored_hours import Selection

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


@contextmanager
def open_selection(
    config_path: Path, stations: list[str] | None, start: str | None, until: str | None
) -> Iterator[Selection]:
    period = chosen_period(start, until)
    with open_stations(config_path, stations) as (config, reader, names):
        yield Selection(reader, {name: config.site(name) for name in names}, period, bool(stations))


def open_counts(
    file: Path | None,
    config_path: Path | None,
    stations: list[str] | None,
    start: str | None,
    until: str | None,
) -> AbstractContextManager[Path | Selection]:
    if config_path and not file:
        return open_selection(config_path, stations, start, until)
    if config_path or not file:
        raise KerbwatchError("give either a file or --config; --example runs a worked example")
    if stations or start or until:
        raise KerbwatchError("--station, --from and --until go with --config; a file takes --where")
    return nullcontext(file)


def chosen_classes(given: list[str] | None) -> dict[str, str]:
    pairs = [text.rpartition("=") for text in given or ()]
    for header, _, name in pairs:
        if not header.strip():
            raise KerbwatchError(f"--class takes HEADER=CLASS, not {name!r}")
    return {header.strip(): name.strip().lower() for header, _, name in pairs}


def chosen_rest_days(text: str | None) -> tuple[DayName, ...] | None:
    if not text:
        return None
    numbers = () if text.strip().lower() == "none" else day_numbers(text.split(","))
    return tuple(get_args(DayName)[number] for number in numbers)


def named_numbers(flag: str, text: str | None) -> dict[str, float]:
    """Parses an option's value such as `weekday=262,weekend=103`."""
    found: dict[str, float] = {}
    for pair in text.split(",") if text else ():
        name, _, number = (part.strip() for part in pair.partition("="))
        if not name or name in found or not re.fullmatch(r"\d+\.?\d*|\.\d+", number):
            raise KerbwatchError(f"{flag} takes NAME=NUMBER,… with each name once, not {pair!r}")
        found[name] = float(number)
    return found
