"""A table's times as Unix seconds: moments for events, intervals for readings and counts."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, timedelta, timezone, tzinfo

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.averaging import DAY_S
from kerbwatch.files.tables._publishers import is_openaq
from kerbwatch.files.tables._time_columns import END_HEADER, WallTimes, read_wall_times
from kerbwatch.files.tables._zones import (
    find_zone,
    parse_zone,
    zone_in_column,
    zone_of_local_times,
    zone_offsets,
)
from kerbwatch.files.tables.table import Table

_ENDING_REMARK = re.compile(
    r"(hour|time|period|interval)[- ]ending|end of (the |each )?(hour|period|interval|averag)", re.I
)


@dataclass(frozen=True)
class Times:
    start: NDArray[np.float64]  # Unix seconds, one for each row, in the table's order
    step_s: float | None  # an interval's usual length; None for events or a single time
    zone: tzinfo  # for days and hours as the file's author sees them
    columns: tuple[int, ...]
    stamped_at_end: bool = False  # the file gave each interval's end, and `start` allows for it


def read_times(
    table: Table,
    *,
    events: bool = False,
    zone: tzinfo = UTC,
    groups: Sequence[Hashable] | None = None,
    undated_from: date | None = None,
) -> Times:
    """The start of each row's interval or, with `events`, its moment.

    `zone` holds unless the file or the user states one. `groups` says which series each row
    belongs to, where several share the table. A file of clock times alone is an error, unless
    `undated_from` gives its first day.
    """
    wall = read_wall_times(table, undated_from)
    if table.has_header:
        table.note(f"times come from {' and '.join(repr(table.headers[c]) for c in wall.columns)}")
    seconds = np.array(wall.midnights, float) + [clock.seconds for clock in wall.clocks]
    step_s = None if events else wall.step_s or _usual_step(seconds)
    ending = False
    if not events:
        if _marks_last_minute(table, seconds, step_s) and step_s:
            table.note("each time marks the last minute of its interval (--stamps)")
            seconds -= seconds % step_s
        else:
            ending = _marks_end(table, wall)
    if ending and step_s is None:
        raise table.error(
            "one time alone does not show how long its interval is; give --stamps start"
        )
    stamped_at_end = ending or table.options.stamps == "end"
    if ending and step_s and step_s >= DAY_S:  # a day is not always 24 hours long
        seconds, ending = seconds - step_s, False

    offsets = {
        row: float(c.offset_s) for row, c in enumerate(wall.clocks) if c.offset_s is not None
    }
    unstated = {row: time for row, time in enumerate(seconds.tolist()) if row not in offsets}
    stated = find_zone(table, wall.columns)
    if unstated:
        zone, source = stated or (zone, "")
        table.note(
            f"times are in {zone}, from {source}"
            if source
            else f"no time zone is stated, so times are taken as {zone} (--timezone)"
        )
        offsets |= zone_offsets(table, unstated, zone, groups, unique=not events, ending=ending)
    else:
        standard = timezone(timedelta(seconds=min(offsets.values())))
        zone = stated[0] if stated else standard
    seconds -= [offsets[row] for row in range(len(table))]
    if not unstated or (stated and stated[1] == "the header"):
        zone = (
            parse_zone(table.options.timezone or "")
            or zone_in_column(table)
            or zone_of_local_times(table, wall.columns, seconds.tolist())
            or zone
        )
    start = seconds - (step_s or 0) if ending else seconds
    return Times(start, step_s, zone, wall.columns, stamped_at_end)


def _usual_step(seconds: NDArray[np.float64]) -> float | None:
    gaps = np.diff(np.unique(seconds)).round(3)
    if not len(gaps):
        return None
    lengths, counts = np.unique(gaps, return_counts=True)
    if 3 * counts.max() >= len(gaps):
        return float(lengths[counts.argmax()])
    return float(np.quantile(gaps, 0.5, method="lower"))


def _marks_last_minute(table: Table, seconds: NDArray[np.float64], step_s: float | None) -> bool:
    """Times such as 00:14, 00:29 and 00:44."""
    if table.options.stamps == "start" or not step_s or step_s < 600 or DAY_S % step_s:
        return False
    return bool(np.mean(seconds % step_s >= step_s - 60) > 0.9)


def _marks_end(table: Table, wall: WallTimes) -> bool:
    if table.options.stamps:
        return table.options.stamps == "end"
    clocks = {clock.seconds for clock in wall.clocks}
    if any(END_HEADER.search(table.headers[column]) for column in wall.columns):
        reason = "the header says so"
    elif wall.step_s != DAY_S and _ENDING_REMARK.search(" ".join(table.remarks)):
        reason = "the title says so"
    elif wall.step_s != DAY_S and is_openaq(table):
        reason = "OpenAQ's do"
    elif DAY_S in clocks and 0 not in clocks:
        reason = "days run to 24:00"
    else:
        table.note("each time marks the start of its interval (--stamps)")
        return False
    table.note(f"each time marks the end of its interval, since {reason} (--stamps)")
    return True
