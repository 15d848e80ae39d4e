"""A site's own hours and days, as Unix seconds."""

from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

HOUR_S = 3600
DAY_S = 86_400


def hour_start(unix_s: int, zone: ZoneInfo) -> int:
    local = datetime.fromtimestamp(unix_s, zone)
    return unix_s - 60 * local.minute - local.second


def day_start(unix_s: int, zone: ZoneInfo, days_on: int = 0) -> int:
    date = datetime.fromtimestamp(unix_s, zone).date() + timedelta(days_on)
    return int(datetime.combine(date, time(), zone).timestamp())
