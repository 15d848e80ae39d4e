"""When each count was taken: on a date or a kind of day, in an hour or over the whole day."""

import re
from collections.abc import Container
from dataclasses import replace
from datetime import date, datetime

import numpy as np

from kerbwatch.core.averaging import DAY_S, HOUR_S
from kerbwatch.core.times import DAY_NAMES
from kerbwatch.files.tables import Table, name_key, read_times
from kerbwatch.studies.cells import Floats, amounts, is_total
from kerbwatch.studies.inventory.census import Slot
from kerbwatch.studies.inventory.columns import Columns

TIME_ROLES = ("day", "minutes", "counted_seconds")
_DATE = re.compile(r"\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}|\d{8}|[a-z]{3,9}\.? \d{1,2},? \d{4}", re.I)
_ANY_DAY = date(2001, 1, 1)


def read_slots(
    table: Table, columns: Columns, minutes: float | None, unwanted: Container[int] = ()
) -> list[Slot | None]:
    """A slot for each row, or None for a row of totals or one that is `unwanted`."""
    timely = columns.times + columns.of("day")
    totals = [any(is_total(row[at]) for at in timely) for row in table.rows]
    kept = [row for row, total in enumerate(totals) if not total or all(totals)]
    kept = [row for row in kept if row not in unwanted] or kept
    slots = dict(zip(kept, _slots(table.select(kept), columns, minutes), strict=True))
    return [slots.get(row) for row in range(len(table))]


def _slots(table: Table, columns: Columns, minutes: float | None) -> list[Slot]:
    roles = columns.roles
    labels = table.text(roles["day"]) if "day" in roles else [""] * len(table)
    days: list[date | None] = [None] * len(table)
    starts: Floats | None
    if _is_dated(table, columns):
        times = read_times(table)
        moments = [datetime.fromtimestamp(start, times.zone) for start in times.start]
        days = [moment.date() for moment in moments]
        starts = np.array([m.hour * HOUR_S + m.minute * 60 + m.second for m in moments], float)
        step_s = times.step_s
        if (step_s or DAY_S) >= DAY_S and not starts.any():
            starts = None
    else:
        starts, step_s = _clock_times(table, columns)
        if starts is not None and starts.max() >= DAY_S:
            table.note("hours count through a week, from Monday at midnight")
            labels, starts = [DAY_NAMES[int(s // DAY_S)] for s in starts], starts % DAY_S
    seconds = _counted_seconds(table, roles, minutes, DAY_S if starts is None else step_s)
    if starts is None and (seconds != DAY_S).any():
        row = int(np.argmax(seconds != DAY_S))
        raise table.error("a count of part of a day needs an hour or time column", row)
    if starts is not None and (step_s or np.inf) > HOUR_S and (seconds == step_s).all():
        table.note(f"each count is taken to last {seconds[0] / 60:g} minutes (--minutes)")
    return [
        Slot(
            days[row],
            labels[row],
            None if starts is None else float(starts[row]),
            float(seconds[row]),
            f"{table.path}, line {table.lines[row]}",
        )
        for row in range(len(table))
    ]


def _is_dated(table: Table, columns: Columns) -> bool:
    timely = columns.times + columns.of("day")
    keys = {name_key(table.headers[at]) for at in timely}
    return (
        any(_DATE.search(row[at]) for at in timely for row in table.rows[:5])
        or {"year", "month", "day"} <= keys
        or "date" in columns.roles
        or bool(keys & {"date", "datetime", "timestamp"})
    )


def _clock_times(table: Table, columns: Columns) -> tuple[Floats | None, float | None]:
    """Seconds since midnight and the usual step, from a column of hours or of clock times."""
    periods = ("year", "month")
    clocks = [at for at in columns.times if name_key(table.headers[at]) not in periods]
    if not clocks:
        return None, None
    column = next(iter(columns.of("time", "hour")), clocks[0])
    cells = table.text(column)
    spans = [re.fullmatch(r"(\d{1,3})(?:\.0)?(?: ?[-–] ?\d\d?)?", cell) for cell in cells]
    hours = np.array([int(span[1]) for span in spans if span], float)
    if len(hours) == len(cells) and hours.max() <= 168:
        ending = hours.max() in (24, 168) and hours.min() > 0
        if table.options.stamps == "end" or (ending and not table.options.stamps):
            table.note("each hour's number marks its end (--stamps)")
            hours = (hours - 1) % max(24, hours.max())
        # A whole week ends at 167. Anything else beyond a day is a slip.
        if hours.max() > 23 and hours.max() != 167:
            raise table.error("an hour runs from 0 to 23, or 1 to 24", int(hours.argmax()), column)
        return hours * HOUR_S, HOUR_S
    alone = replace(
        table,
        headers=["time"],
        rows=[[cell] for cell in cells],
        options=replace(table.options, columns={"time": "time"}, timezone=None),
        notes=[],
    )
    times = read_times(alone, undated_from=_ANY_DAY)
    return times.start % DAY_S, times.step_s


def _counted_seconds(
    table: Table, roles: dict[str, int], minutes: float | None, step_s: float | None
) -> Floats:
    if "minutes" in roles:
        return amounts(table, roles["minutes"], most=DAY_S / 60) * 60
    if "counted_seconds" in roles:
        return np.nan_to_num(amounts(table, roles["counted_seconds"], required=False, most=DAY_S))
    if minutes:
        return np.full(len(table), minutes * 60)
    if step_s is None or 6 * HOUR_S < step_s != DAY_S:
        raise table.error("the times do not show how long each count lasted; give --minutes")
    return np.full(len(table), float(step_s))
