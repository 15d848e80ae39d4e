"""Options that choose stored stations and a period."""

from collections.abc import Sequence
from typing import Annotated

import typer

from kerbwatch.core.config import Config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import parse_time
from kerbwatch.server.store.reader import ALL_TIME, Period, Reader

StationsOption = Annotated[
    list[str] | None, typer.Option("--station", help="Only this station; may be repeated.")
]
FromOption = Annotated[
    str | None, typer.Option("--from", help="Start, in ISO 8601; UTC unless it has an offset.")
]
UntilOption = Annotated[str | None, typer.Option("--until", help="End, not included.")]


def chosen_period(start: str | None, until: str | None) -> Period:
    period = Period(
        parse_time(start) if start else ALL_TIME.start, parse_time(until) if until else ALL_TIME.end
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
