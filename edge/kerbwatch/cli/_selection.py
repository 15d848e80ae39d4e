"""Options that choose stored stations, a period, and a standard to compare with."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.core.config import Config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import parse_time
from kerbwatch.files.config_file import load_config
from kerbwatch.models.standards.limits import BUILT_IN_STANDARDS
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.reader import ALL_TIME, Period, Reader

StationsOption = Annotated[
    list[str] | None, typer.Option("--station", help="Only this station; may be repeated.")
]
FromOption = Annotated[
    str | None, typer.Option("--from", help="Start, in ISO 8601; UTC unless it has an offset.")
]
UntilOption = Annotated[str | None, typer.Option("--until", help="End, not included.")]
StandardOption = Annotated[
    str | None,
    typer.Option(
        help=f"{', '.join(BUILT_IN_STANDARDS)}, or your own file. "
        "Default: the station's, or else eu-2008."
    ),
]
YearOption = Annotated[
    int | None, typer.Option(min=1900, max=2199, help="Only this calendar year.")
]
LocalFromOption = Annotated[
    str | None,
    typer.Option("--from", help="Start, in ISO 8601; local time unless it has an offset."),
]
RoundOption = Annotated[
    bool, typer.Option("--round", help="Round means to a limit's last digit before comparing.")
]


def chosen_period(start: str | None, until: str | None, zone: tzinfo = UTC) -> Period:
    period = Period(
        parse_time(start, zone) if start else ALL_TIME.start,
        parse_time(until, zone) if until else ALL_TIME.end,
    )
    if period.end <= period.start:
        raise KerbwatchError("--until must be later than --from")
    return period


def chosen_stations(config: Config, reader: Reader, wanted: Sequence[str] | None) -> list[str]:
    known = sorted({*reader.station_names(), *config.stations})
    for name in wanted or ():
        if name not in known:
            listed = ", ".join(known[:20]) + (", …" if len(known) > 20 else "")
            raise KerbwatchError(f"no station is called {name!r}; known: {listed or 'none'}")
    return list(dict.fromkeys(wanted or known))


@contextmanager
def open_stations(
    config_path: Path, wanted: Sequence[str] | None
) -> Iterator[tuple[Config, Reader, list[str]]]:
    """The configuration, a reader of its database, and the names of the chosen stations."""
    config = load_config(config_path)
    with closing(open_database(config.data_dir)) as db:
        reader = Reader(db)
        yield config, reader, chosen_stations(config, reader, wanted)
