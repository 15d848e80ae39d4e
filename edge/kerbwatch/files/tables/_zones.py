"""Which time zone a table's clock keeps, and where its times fall across clock changes."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from kerbwatch.core.averaging import DAY_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables._cells import name_key
from kerbwatch.files.tables._stamps import parse_stamp, unix_day
from kerbwatch.files.tables.table import Table

_OFFSET = re.compile(r"(?:utc|gmt)?\s*(?:([-+])(\d\d?)(?::?([0-5]\d))?)?|z", re.IGNORECASE)
_MENTION = re.compile(r"(?:UTC|GMT|[Uu]tc|[Gg]mt)(?![a-z])(?: ?[-+]\d\d?(?::?\d\d)?)?")
_LOCAL_TIME = re.compile("(date)?(time)?local|local(date)?(time)?")
_EPOCH = datetime(1970, 1, 1)
_STEP_BACK_S = 600  # less than this is disorder among the rows, not a clock change


def parse_zone(text: str) -> tzinfo | None:
    """`Europe/Rome` in any case, `UTC`, `+02:00` or `UTC-5`."""
    if text and (match := _OFFSET.fullmatch(text)):
        offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
        if offset > timedelta(hours=14):
            return None
        return timezone(-offset if match[1] == "-" else offset) if offset else UTC
    name = next((name for name in available_timezones() if name.lower() == text.lower()), None)
    return ZoneInfo(name) if name else None


def find_zone(table: Table, time_columns: Sequence[int]) -> tuple[tzinfo, str] | None:
    """The zone that the file or the user states, and which of them does."""
    given = table.options.timezone and parse_zone(table.options.timezone)
    if table.options.timezone and not given:
        raise KerbwatchError(
            f"--timezone: {table.options.timezone!r} is not a zone such as Europe/Rome or +02:00"
        )
    for column in time_columns:
        if zone := _mentioned(table.headers[column]):
            return zone, "the header"
    if given:
        return given, "--timezone"
    if zone := zone_in_column(table):
        return zone, "the time zone column"
    if zone := _mentioned(" ".join(table.remarks)):
        return zone, "the title"
    return None


def zone_in_column(table: Table) -> tzinfo | None:
    column = table.find("timezone", "tz")
    names = set() if column is None else set(table.text(column))
    return parse_zone(names.pop()) if len(names) == 1 else None


def zone_of_local_times(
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
    if not offsets or max(map(abs, offsets)) > 14 * 3600:
        return None
    zone = timezone(timedelta(seconds=min(offsets)))
    table.note(f"days are those of {zone}, from the local times (--timezone)")
    return zone


def _mentioned(text: str) -> tzinfo | None:
    mention = _MENTION.search(text)
    return parse_zone(mention[0]) if mention else None


def zone_offsets(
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
            repeated[groups and groups[row], wall // 86_400].append((row, later))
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
        for (row, later), second in zip(rows, _second_time_round(times, unique), strict=True):
            if second:
                offsets[row] = later
    return offsets


def _both_offsets(wall_s: float, zone: tzinfo) -> tuple[float, float]:
    moment = _EPOCH + timedelta(seconds=wall_s)
    earlier, later = zone.utcoffset(moment), zone.utcoffset(moment.replace(fold=1))
    return (earlier or timedelta()).total_seconds(), (later or timedelta()).total_seconds()


def _second_time_round(times: list[float], unique: bool) -> list[bool]:
    counts, seen = Counter(times), set()
    stepped_back, latest = False, times[0]
    second = []
    for time in times:
        stepped_back = stepped_back or time < latest - _STEP_BACK_S
        latest = max(latest, time)
        second.append(time in seen if unique and counts[time] == 2 else stepped_back)
        seen.add(time)
    return second
