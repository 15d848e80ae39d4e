"""Counts with a row for each day and a column for each hour."""

import re
from dataclasses import replace

from kerbwatch.files.tables import Table
from kerbwatch.studies.cells import is_total

_HOUR = re.compile(r"(?:h|hr|hour)?[ _]?(\d\d?)(?!\d)[-–\d:. apmh]*", re.IGNORECASE)


def first_hour_column(table: Table) -> int | None:
    """Where 24 headers run like `0`, `h01` or `12:00-1:00 AM` through a day."""
    numbers = [int(found[1]) if (found := _HOUR.fullmatch(h)) else None for h in table.headers]
    for first in range(len(numbers) - 23):
        run = numbers[first : first + 24]
        clock = [None if number is None else number % 12 for number in run]
        if any(clock == [(hour + ending) % 12 for hour in range(24)] for ending in (0, 1)):
            return first
    return None


def row_for_each_hour(table: Table, first: int) -> Table:
    hours = range(first, first + 24)
    kept = [at for at, name in enumerate(table.headers) if at not in hours and not is_total(name)]
    table.note(f"the 24 columns from {table.headers[first]!r} are the hours from midnight")
    return replace(
        table,
        headers=[*(table.headers[at] for at in kept), "hour", "count"],
        rows=[
            [*(row[at] for at in kept), str(hour), row[column]]
            for row in table.rows
            for hour, column in enumerate(hours)
        ],
        lines=[line for line in table.lines for _ in hours],
    )
