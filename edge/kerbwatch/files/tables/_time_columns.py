"""Finds the columns that hold a table's times, and reads them as they stand on the clock."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime
from itertools import pairwise

from kerbwatch.core.averaging import DAY_S
from kerbwatch.files.tables._cells import is_number, name_key, quoted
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

_TIME_HEADER = re.compile(
    "time|date|datum|zeit|epoch|unix|utc|fecha|hora|heure|tijd|^(data|ora|ts|day|start|end)$"
)
END_HEADER = re.compile(r"(?<![a-z])(end|ending|ende|to|bis|fin)(?![a-z])|(?-i:End|To$)", re.I)
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class WallTimes:
    columns: tuple[int, ...]
    midnights: list[int]  # seconds since 1970, as if the clock showed UTC
    clocks: list[Clock]
    step_s: int | None = None  # where the form of the times implies one


def read_wall_times(table: Table, undated_from: date | None) -> WallTimes:
    named = {
        name_key(name): table.named_by_user(header)
        for name, header in table.options.columns.items()
        if name_key(name) in ("date", "time")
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
        return bool(aside), bool(END_HEADER.search(header)), not utc

    return sorted(range(len(table.headers)), key=rank)


def _kind(table: Table, column: int, named: bool) -> str | None:
    """What most of a sample of the column's cells are."""
    timely = named or bool(_TIME_HEADER.search(name_key(table.headers[column])))
    sample = [row[column] for row in table.rows[:: max(1, len(table) // 50)] if row[column]]
    kinds: list[str | None] = []
    for cell in sample:
        plain = is_number(cell)
        if plain and not timely:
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
    whole_hours = all(clock.seconds % 3600 == 0 for clock in clocks)
    return WallTimes(columns, days.midnights, clocks, 3600 if whole_hours else None)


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
