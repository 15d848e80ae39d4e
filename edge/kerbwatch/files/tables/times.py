"""A table's times as Unix seconds: their columns, their zone, and the interval that each marks."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.averaging import DAY_S, HOUR_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables._cells import is_number, name_key, quoted
from kerbwatch.files.tables._publishers import is_openaq
from kerbwatch.files.tables._stamps import (
    Clock,
    WrittenDate,
    parse_clock,
    parse_serial,
    parse_stamp,
    possible_orders,
    unix_day,
)
from kerbwatch.files.tables.options import DateOrder
from kerbwatch.files.tables.table import Table

_ENDING_REMARK = re.compile(
    r"(hour|time|period|interval)[- ]ending|end of (the |each )?(hour|period|interval|averag)", re.I
)

_TIME_HEADER = re.compile(
    "time|date|datum|zeit|epoch|unix|utc|fecha|hora|heure|tijd|^(data|ora|ts|day|start|end)$"
)
_END_HEADER = re.compile(r"(?<![a-z])(end|ending|ende|to|bis|fin)(?![a-z])|(?-i:End|To$)", re.I)
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_OFFSET = re.compile(r"(?:utc|gmt)?\s*(?:([-+])(\d\d?)(?::?([0-5]\d))?)?|z", re.IGNORECASE)
_MENTION = re.compile(r"(?:UTC|GMT|[Uu]tc|[Gg]mt)(?![a-z])(?: ?[-+]\d\d?(?::?\d\d)?)?")
_LOCAL_TIME = re.compile("(date)?(time)?local|local(date)?(time)?")
_EPOCH = datetime(1970, 1, 1)
_MIN_CLOCK_CHANGE_S = 600  # less than this is disorder among the rows, not a clock change


@dataclass(frozen=True)
class WallTimes:
    columns: tuple[int, ...]
    midnights: list[int]  # seconds since 1970, as if the clock showed UTC
    clocks: list[Clock]
    step_s: int | None = None  # where the form of the times implies one


@dataclass(frozen=True)
class Times:
    start: Floats  # Unix seconds, one for each row, in the table's order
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
    wall = _read_wall_times(table, undated_from)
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
    stated = _find_zone(table, wall.columns)
    if unstated:
        zone, source = stated or (zone, "")
        table.note(
            f"times are in {zone}, from {source}"
            if source
            else f"no time zone is stated, so times are taken as {zone} (--timezone)"
        )
        offsets |= _zone_offsets(table, unstated, zone, groups, unique=not events, ending=ending)
    else:
        standard = timezone(timedelta(seconds=min(offsets.values())))
        zone = stated[0] if stated else standard
    seconds -= [offsets[row] for row in range(len(table))]
    if not unstated or (stated and stated[1] == "the header"):
        zone = (
            _parse_zone(table.options.timezone or "")
            or _zone_in_column(table)
            or _zone_of_local_times(table, wall.columns, seconds.tolist())
            or zone
        )
    start = seconds - (step_s or 0) if ending else seconds
    return Times(start, step_s, zone, wall.columns, stamped_at_end)


def _usual_step(seconds: Floats) -> float | None:
    gaps = np.diff(np.unique(seconds)).round(3)
    if not len(gaps):
        return None
    lengths, counts = np.unique(gaps, return_counts=True)
    if 3 * counts.max() >= len(gaps):
        return float(lengths[counts.argmax()])
    return float(np.quantile(gaps, 0.5, method="lower"))


def _marks_last_minute(table: Table, seconds: Floats, step_s: float | None) -> bool:
    """Whether times mark the last minute of their intervals, as 00:14 and 00:29 do."""
    if table.options.stamps == "start" or not step_s or step_s < 600 or DAY_S % step_s:
        return False
    return bool(np.mean(seconds % step_s >= step_s - 60) > 0.9)


def _marks_end(table: Table, wall: WallTimes) -> bool:
    if table.options.stamps:
        return table.options.stamps == "end"
    clocks = {clock.seconds for clock in wall.clocks}
    if any(_END_HEADER.search(table.headers[column]) for column in wall.columns):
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


def _read_wall_times(table: Table, undated_from: date | None) -> WallTimes:
    named = {
        name: column
        for name in map(name_key, table.options.columns)
        if name in ("date", "time") and (column := table.given(name)) is not None
    }
    if table.options.time_format:
        return _formatted(table, [named[name] for name in sorted(named)])
    kinds = {column: _kind(table, column, column in named.values()) for column in _ranked(table)}
    for column in named.values():
        if kinds[column] is None:
            raise _unreadable(table, 0, column)
    dates = [column for column, kind in kinds.items() if kind == "date"]
    for column in dates:  # 18.10.10 is a time when it is headed so, and stands beside a date
        headed_time = name_key(table.headers[column]) in ("time", "zeit", "uhrzeit", "ora")
        if len(dates) > 1 and headed_time and parse_clock(table.rows[0][column]):
            kinds[column] = "clock"
    ranked = [*named.values(), *kinds]

    def first(*wanted: str) -> int | None:
        return next((column for column in ranked if kinds[column] in wanted), None)

    dated, clock = first("stamp", "serial", "date"), first("clock")
    if not named and clock is None and first("stamp") is not None:
        dated = first("stamp")
    if dated is not None and (kinds[dated] != "date" and clock is None):
        return _dates(table, dated, kinds[dated])
    days = _split_dates(table) if dated is None else _dates(table, dated, kinds[dated])
    if days and any(time != Clock(0) for time in days.clocks):
        return days
    if days is None and clock is not None and undated_from is not None:
        return _undated(table, clock, undated_from)
    if days is None:
        raise table.error(
            f"no dates among {table.listed_headers()}; name their column with "
            "--column time=HEADER, and an unusual form with --time-format"
        )
    return _with_clock(table, days, clock)


def _ranked(table: Table) -> list[int]:
    """Columns in order of preference: starts before ends, UTC before local time."""

    def rank(column: int) -> tuple[bool, bool, bool]:
        header = table.headers[column]
        aside = re.search("change|modified|updated|insert|received|export|result", header, re.I)
        utc = re.search("utc|gmt", header, re.IGNORECASE)
        return bool(aside), bool(_END_HEADER.search(header)), not utc

    return sorted(range(len(table.headers)), key=rank)


def _kind(table: Table, column: int, named: bool) -> str | None:
    """What most of a sample of the column's cells are."""
    headed_as_time = named or bool(_TIME_HEADER.search(name_key(table.headers[column])))
    sample = [row[column] for row in table.rows[:: max(1, len(table) // 50)] if row[column]]
    kinds: list[str | None] = []
    for cell in sample:
        plain = is_number(cell)
        if plain and not headed_as_time:
            unix = not table.has_header and column == 0 and len(cell) >= 10 and parse_serial(cell)
            kinds.append("serial" if unix else None)
        elif (stamp := parse_stamp(cell)) and stamp[0].parts[1]:  # 18.00.00 has no month
            kinds.append("date" if stamp[1] is None else "stamp")
        elif parse_serial(cell) and not (len(cell) == 6 and cell.isdecimal()):
            kinds.append("serial")
        elif parse_clock(cell) and (re.search(r"\d[:.]\d\d|(?i:m)", cell) or len(cell) in (4, 6)):
            counts_days = re.search("date|datum|day", name_key(table.headers[column]))
            kinds.append(None if plain and counts_days else "clock")
        else:
            kinds.append(None)
    return max(dict.fromkeys(kinds), key=kinds.count, default=None)


def _unreadable(table: Table, row: int, column: int) -> Exception:
    cell = table.rows[row][column]
    cause = f"{quoted(cell)} is not a date or time; for an unusual form give --time-format"
    return table.error(cause if cell else "the time is missing", row, column)


def _dates(table: Table, column: int, kind: str | None) -> WallTimes:
    cells = table.text(column)
    if kind == "serial":
        midnights, clocks = [], []
        for row, serial in enumerate(map(parse_serial, cells)):
            if serial is None:
                raise _unreadable(table, row, column)
            seconds, in_utc, form = serial
            table.note(f"times are {form}")
            midnights.append(int(seconds // DAY_S) * DAY_S)
            clocks.append(Clock(seconds % DAY_S, 0 if in_utc else None))
        return WallTimes((column,), midnights, clocks)

    dates, clocks = [], []
    for row, stamp in enumerate(map(parse_stamp, cells)):
        if stamp is None:
            raise _unreadable(table, row, column)
        dates.append(stamp[0])
        clocks.append(stamp[1] or Clock(0))  # spreadsheets leave out a midnight's 00:00
    return WallTimes((column,), _midnights(table, column, dates), clocks)


def _midnights(table: Table, column: int, dates: list[WrittenDate]) -> list[int]:
    distinct = list(dict.fromkeys(dates))
    order = table.options.date_order or _date_order(table, column, dates, distinct)
    midnights = {}
    for written in distinct:
        day = unix_day(written, order)
        if day is None:
            row = dates.index(written)
            how = f", read {_ORDER_NAMES[order]} (--date-order)" if len(written.orders) > 1 else ""
            raise table.error(f"{quoted(table.rows[row][column])} is no date{how}", row, column)
        midnights[written] = day * DAY_S
    return [midnights[written] for written in dates]


def _date_order(
    table: Table, column: int, dates: list[WrittenDate], distinct: list[WrittenDate]
) -> DateOrder:
    orders = possible_orders(distinct)
    doubtful = next((row for row, written in enumerate(dates) if len(written.orders) > 1), None)
    if doubtful is None:
        return orders[0]
    cell = table.rows[doubtful][column]
    hint = re.search(r"(?i)\b(dd?\W?mm?|mm?\W?dd?)\W?yy", table.headers[column])
    if hint and len(orders) > 1:
        orders = ["dmy" if hint[1][0] in "dD" else "mdy"]
    if orders == ["dmy", "mdy"] and re.match(r"\d+\. ?\d+\.", cell):
        orders = ["dmy"]  # no country writes the month first with dots
    if len(orders) > 1:
        raise table.error(
            f"the date {quoted(cell)} is ambiguous: it could be "
            f"{' or '.join(_ORDER_NAMES[order] for order in orders)}, and no row settles it; give "
            + " or ".join(f"--date-order {order}" for order in orders),
            doubtful,
            column,
        )
    table.note(f"dates are {_ORDER_NAMES[orders[0]]} (--date-order)")
    return orders[0]


def _split_dates(table: Table) -> WallTimes | None:
    """Dates from a column each for year, month and day."""
    year = table.find("year", "yr", "jahr", "ano", "año")
    month, day = table.find("month", "mo", "monat", "mes"), table.find("day", "tag", "dia", "día")
    if year is None or month is None or day is None:
        return None
    dates = []
    for row, cells in enumerate(table.rows):
        stamp = parse_stamp(f"{cells[year]}-{cells[month]}-{cells[day]}")
        if stamp is None:
            raise _unreadable(table, row, day)
        dates.append(stamp[0]._replace(orders=("ymd",)))
    return WallTimes((year, month, day), _midnights(table, day, dates), [Clock(0)] * len(table))


def _clocks(table: Table, column: int) -> list[Clock]:
    clocks = []
    cells = table.text(column)
    # A spreadsheet strips the zeros from 0030, and from 8.30.
    digits = max(map(len, cells)) if all(map(str.isdecimal, cells)) else 0
    for row, cell in enumerate(cells):
        cell = cell + "0" if re.fullmatch(r"\d+\.\d", cell) else cell
        clock = parse_clock(cell.zfill(digits + digits % 2))
        if clock is None:
            raise _unreadable(table, row, column)
        clocks.append(clock)
    return clocks


def _with_clock(table: Table, days: WallTimes, column: int | None) -> WallTimes:
    if column is not None:
        return WallTimes((*days.columns, column), days.midnights, _clocks(table, column))
    hour = table.find("hour", "hr", "hour ending", "stunde", "hora", "heure", "ora", "time")
    if hour is None or hour in days.columns:
        return WallTimes(days.columns, days.midnights, days.clocks, DAY_S)
    columns, clocks = (*days.columns, hour), _clocks(table, hour)
    for name, scale in (("minute", 60), ("second", 1)):
        if (part := table.find(name)) is not None:
            columns += (part,)
            added = table.numbers(part, required=True) * scale
            clocks = [
                Clock(clock.seconds + more) for clock, more in zip(clocks, added, strict=True)
            ]
    whole_hours = all(clock.seconds % HOUR_S == 0 for clock in clocks)
    return WallTimes(columns, days.midnights, clocks, HOUR_S if whole_hours else None)


def _undated(table: Table, column: int, first_day: date) -> WallTimes:
    table.note(f"the file has no dates, so its first day is {first_day}")
    clocks = _clocks(table, column)
    day = table.find("day")
    if day is not None and table.is_numeric(day):
        numbers = table.numbers(day, required=True)
        days = [int(number) for number in numbers - numbers.min()]
    else:
        days = [0]
        for before, after in pairwise(clocks):
            days.append(days[-1] + (before.seconds - after.seconds > DAY_S / 2))
    first = (first_day - date(1970, 1, 1)).days
    used = (column,) if day is None else (day, column)
    return WallTimes(used, [(first + later) * DAY_S for later in days], clocks)


def _formatted(table: Table, columns: list[int]) -> WallTimes:
    form = table.options.time_format or ""
    if not columns:
        keys = map(name_key, table.headers)
        columns = [at for at, key in enumerate(keys) if _TIME_HEADER.search(key)][:2] or [0]
        if table.rows[0][columns[0]].count(" ") >= form.count(" "):
            columns = columns[:1]
    midnights, clocks = [], []
    for row, cells in enumerate(table.rows):
        text = " ".join(cells[column] for column in columns)
        try:
            moment = datetime.strptime(text, form)
        except (ValueError, re.error) as error:
            raise table.error(f"{quoted(text)} does not fit --time-format {form}", row) from error
        day, seconds = divmod(moment.replace(tzinfo=UTC).timestamp(), DAY_S)
        offset = moment.utcoffset()
        midnights.append(int(day) * DAY_S)
        clocks.append(Clock(seconds, None if offset is None else int(offset.total_seconds())))
    return WallTimes(tuple(columns), midnights, clocks)


def _parse_zone(text: str) -> tzinfo | None:
    """Parses a time zone: `Europe/Rome` in any case, `UTC`, `+02:00` or `UTC-5`."""
    if text and (match := _OFFSET.fullmatch(text)):
        offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
        if offset > timedelta(hours=14):
            return None
        return timezone(-offset if match[1] == "-" else offset) if offset else UTC
    name = next((name for name in available_timezones() if name.lower() == text.lower()), None)
    return ZoneInfo(name) if name else None


def _find_zone(table: Table, time_columns: Sequence[int]) -> tuple[tzinfo, str] | None:
    """The zone that the file or the user states, and which of them does."""
    given = table.options.timezone and _parse_zone(table.options.timezone)
    if table.options.timezone and not given:
        raise KerbwatchError(
            f"--timezone: {table.options.timezone!r} is not a zone such as Europe/Rome or +02:00"
        )
    for column in time_columns:
        if zone := _mentioned(table.headers[column]):
            return zone, "the header"
    if given:
        return given, "--timezone"
    if zone := _zone_in_column(table):
        return zone, "the time zone column"
    if zone := _mentioned(" ".join(table.remarks)):
        return zone, "the title"
    return None


def _zone_in_column(table: Table) -> tzinfo | None:
    column = table.find("timezone", "tz")
    names = set() if column is None else set(table.text(column))
    return _parse_zone(names.pop()) if len(names) == 1 else None


def _zone_of_local_times(
    table: Table, time_columns: Sequence[int], unix_s: Sequence[float]
) -> tzinfo | None:
    """Standard time, where a file gives local times beside the UTC ones that were read."""
    local = [
        column
        for column, header in enumerate(table.headers)
        if column not in time_columns and _LOCAL_TIME.fullmatch(name_key(header))
    ]
    offsets = []
    for row in range(0, len(table) if local else 0, max(1, len(table) // 100)):
        stamp = parse_stamp(" ".join(table.rows[row][column] for column in local))
        if not stamp or not stamp[1] or (day := unix_day(stamp[0], "ymd")) is None:
            return None
        offsets.append(round((day * DAY_S + stamp[1].seconds - unix_s[row]) / 900) * 900)
    if not offsets or max(map(abs, offsets)) > 14 * HOUR_S:
        return None
    zone = timezone(timedelta(seconds=min(offsets)))
    table.note(f"days are those of {zone}, from the local times (--timezone)")
    return zone


def _mentioned(text: str) -> tzinfo | None:
    mention = _MENTION.search(text)
    return _parse_zone(mention[0]) if mention else None


def _zone_offsets(
    table: Table,
    wall_s: dict[int, float],
    zone: tzinfo,
    groups: Sequence[Hashable] | None,
    *,
    unique: bool,
    ending: bool,
) -> dict[int, float]:
    """Seconds east of UTC by row. With `unique`, a group has each moment only once."""
    if fixed := zone.utcoffset(None):
        return dict.fromkeys(wall_s, fixed.total_seconds())
    offsets = {}
    repeated: dict[Hashable, list[tuple[int, float]]] = defaultdict(list)
    for row, wall in wall_s.items():
        offsets[row], later = _both_offsets(wall, zone)
        if offsets[row] > later:
            repeated[groups and groups[row], wall // DAY_S].append((row, later))
        elif offsets[row] < later and not (ending and len({*_both_offsets(wall - 1, zone)}) == 1):
            raise table.error(
                f"{_EPOCH + timedelta(seconds=wall)} never happened in {zone}, whose clocks went "
                "forward; if this clock ignores summer time, give its offset, as in "
                "--timezone +01:00",
                row,
            )
    walls = list(wall_s.values())
    for rows in repeated.values():
        table.note("times in the hour that the clocks repeat are placed by the order of the rows")
        rows = rows[::-1] if walls[0] > walls[-1] else rows
        times = [wall_s[row] for row, _ in rows]
        for (row, later), second in zip(rows, _in_repeated_hour(times, unique), strict=True):
            if second:
                offsets[row] = later
    return offsets


def _both_offsets(wall_s: float, zone: tzinfo) -> tuple[float, float]:
    moment = _EPOCH + timedelta(seconds=wall_s)
    earlier, later = zone.utcoffset(moment), zone.utcoffset(moment.replace(fold=1))
    return (earlier or timedelta()).total_seconds(), (later or timedelta()).total_seconds()


def _in_repeated_hour(times: list[float], unique: bool) -> list[bool]:
    counts, seen = Counter(times), set()
    stepped_back, latest = False, times[0]
    second = []
    for time in times:
        stepped_back = stepped_back or time < latest - _MIN_CLOCK_CHANGE_S
        latest = max(latest, time)
        second.append(time in seen if unique and counts[time] == 2 else stepped_back)
        seen.add(time)
    return second
