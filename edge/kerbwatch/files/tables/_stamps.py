"""Dates and clock times as text, and the order of day, month and year."""

import re
from collections.abc import Collection
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from kerbwatch.core.averaging import DAY_S, HOUR_S
from kerbwatch.files.tables.options import DateOrder

_UNIX_DAY_0 = date(1970, 1, 1).toordinal()
_WORKBOOK_DAY_0 = date(1899, 12, 30).toordinal() - _UNIX_DAY_0
_MONTH_NAMES = (
    "jan ene gen",
    "feb fév fev",
    "mar mär mrz mrt",
    "apr avr abr",
    "may mai mei mag",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
)
_PART = r"(\d{1,4}|[^\W\d_]{3,10})(?:st|nd|rd|th)?"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    rf"(?:{_PART}([-/.年 ])[-. ]?{_PART}[-/.,月 ] ?(\d{{1,4}})[.日]?|(\d{{4}})(\d\d)(\d\d))"
    r"(?:(?:,? at |, | - |[T_ ]+)(.+))?",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(?:(\d{1,2})(?:[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)?|(\d\d?)(\d\d)(\d\d)?)"
    r"\s*(?:([ap])\.?m\.?|uhr|h)?\s*(z|utc|gmt)?\s*(?:([-+])(\d\d?):?(\d\d)?)?",
    re.IGNORECASE,
)
_SPAN = re.compile(r"(\d\d?:\d\d) (?:-|–|to) \d\d?:\d\d")


class WrittenDate(NamedTuple):
    parts: tuple[int, int, int]
    orders: tuple[DateOrder, ...]  # those that its form allows
    short_year: bool = False


class Clock(NamedTuple):
    seconds: float  # from midnight; 24:00 is a whole day
    offset_s: int | None = None  # east of UTC, where stated


def parse_stamp(text: str) -> tuple[WrittenDate, Clock | None] | None:
    """A date, with or without a time. None if the text is neither."""
    match = _DATE.fullmatch(" ".join(text.strip("'").split()))
    if not match:
        return None
    first, mark, second, third, year, month, day, rest = match.groups()
    written = _written(year, "-", month, day) if year else _written(first, mark, second, third)
    clock = parse_clock(rest) if rest else None
    return None if written is None or (rest and clock is None) else (written, clock)


@lru_cache(maxsize=4096)
def _written(first: str, mark: str, second: str, third: str) -> WrittenDate | None:
    one, two = _number_or_month(first), _number_or_month(second)
    if one is None or two is None or not (first.isdecimal() or second.isdecimal()):
        return None
    orders: tuple[DateOrder, ...]
    if not first.isdecimal():
        orders = ("mdy",)
    elif len(first) == 4:
        return WrittenDate((one, two, int(third)), ("ymd",))
    else:
        orders = ("dmy", "mdy") if second.isdecimal() else ("dmy",)
        orders += ("ymd",) if len(third) == 2 else ()
    return WrittenDate((one, two, int(third)), orders, len(third) == 2)


def _number_or_month(part: str) -> int | None:
    if part.isdecimal():
        return int(part)
    for month, names in enumerate(_MONTH_NAMES, 1):
        if part.lower().startswith(tuple(names.split())):
            return month
    return None


@lru_cache(maxsize=4096)
def parse_clock(text: str) -> Clock | None:
    span = _SPAN.fullmatch(text)
    match = _CLOCK.fullmatch(span[1] if span else text.strip("'"))
    if not match:
        return None
    hour, minute, second = match.group(1, 2, 3) if match[1] else match.group(4, 5, 6)
    half_day, utc, sign, offset_hours, offset_minutes = match.group(7, 8, 9, 10, 11)
    hours, minutes, seconds = int(hour), int(minute or 0), float((second or "0").replace(",", "."))
    if half_day:
        if hours > 12:
            return None
        hours = hours % 12 + (12 if half_day in "pP" else 0)
    total = hours * HOUR_S + minutes * 60 + seconds
    if minutes > 59 or seconds >= 61 or total > DAY_S or int(offset_hours or 0) > 14:
        return None
    if sign:
        return Clock(
            total, int(sign + "1") * (int(offset_hours) * 60 + int(offset_minutes or 0)) * 60
        )
    return Clock(total, 0 if utc else None)


def unix_day(written: WrittenDate, order: DateOrder) -> int | None:
    """Days since 1970, or None if there is no such date. A form with one order keeps it."""
    if len(written.orders) == 1:
        order = written.orders[0]
    elif order not in written.orders:
        return None
    year, month, day = (written.parts[order.index(letter)] for letter in "ymd")
    if written.short_year:
        year += 1900 if year >= 70 else 2000
    try:
        return date(year, month, day).toordinal() - _UNIX_DAY_0 if 1900 <= year < 2200 else None
    except ValueError:
        return None


def possible_orders(dates: Collection[WrittenDate]) -> list[DateOrder]:
    """The orders that make sense of the most dates, less any that give the same days."""
    orders: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
    days = {order: [unix_day(written, order) for written in dates] for order in orders}
    fewest_faults = min(found.count(None) for found in days.values())
    best: list[DateOrder] = []
    for order in orders:
        if days[order].count(None) == fewest_faults and all(days[order] != days[o] for o in best):
            best.append(order)

    def span(order: DateOrder) -> int:
        found = [day for day in days[order] if day is not None]
        return max(found, default=0) - min(found, default=0)

    # A leading two-digit year is rare: consider it only where it brings the dates closer together.
    if len(best) > 1 and "ymd" in best and span("ymd") >= min(map(span, best[:-1])):
        best.remove("ymd")
    return best


def parse_serial(text: str) -> tuple[float, bool, str] | None:
    """A time written as one number: its seconds since 1970, whether in UTC, and its form."""
    if not re.fullmatch(r"\d{5,19}([.,]\d+)?", text):
        return None
    if re.fullmatch(r"(19|20)\d\d(\d\d){3,5}", text) and (len(text) > 10 or text >= "199"):
        stamp = parse_stamp(f"{text[:8]} {text[8:]}")
        day = unix_day(stamp[0], "ymd") if stamp else None
        if stamp and stamp[1] and day is not None:
            return day * DAY_S + stamp[1].seconds, False, "year, month, day and time run together"
    number = float(text.replace(",", "."))
    if 30_000 <= number < 60_000:
        return round((number + _WORKBOOK_DAY_0) * DAY_S), False, "a spreadsheet's day numbers"
    for per_second in (1, 1e3, 1e6, 1e9):
        if 6e8 <= number / per_second < 4e9:
            return number / per_second, True, "Unix time"
    return None
