"""Options of the commands that compare readings with a standard."""

from datetime import datetime, tzinfo
from typing import Annotated

import typer

from kerbwatch.cli._selection import chosen_period
from kerbwatch.models.standards.limits import BUILT_IN_STANDARDS
from kerbwatch.server.store.reader import Period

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


def local_period(start: str | None, until: str | None, zone: tzinfo) -> Period:
    """Limits count local days, so a date means the local midnight."""

    def with_offset(text: str | None) -> str | None:
        try:
            moment = datetime.fromisoformat((text or "").strip())
        except ValueError:
            return text
        return moment.replace(tzinfo=moment.tzinfo or zone).isoformat()

    return chosen_period(with_offset(start), with_offset(until))
