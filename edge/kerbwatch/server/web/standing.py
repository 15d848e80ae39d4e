"""Where a station stands against its limits and the air quality index."""

import time
from dataclasses import dataclass
from functools import lru_cache
from zoneinfo import ZoneInfo

from pydantic import BaseModel, Field

from kerbwatch.core.averaging import DAY_S, HOUR_S, has_capture, hour_start
from kerbwatch.core.config import Site
from kerbwatch.core.quantities import channel
from kerbwatch.core.times import iso_time
from kerbwatch.core.units import symbol
from kerbwatch.models.intervals.summary import Means
from kerbwatch.models.standards.current import current_index, current_value
from kerbwatch.models.standards.limits import Standard, load_standard
from kerbwatch.server.store.reader import Period, Reader
from kerbwatch.server.store.rollups import Rollups

_KEPT_S = 600  # then reprocessed numbers show too

standard_named = lru_cache(maxsize=64)(load_standard)


class Index(BaseModel):
    """The US AQI, from whole hours up to `until`. `channel` is the one that sets it."""

    aqi: int
    category: str
    channel: str
    label: str
    unit: str
    until: str
    hourly: list[float | None] = Field(description="That channel's last 24 hourly means.")


class LimitNow(BaseModel):
    channel: str
    text: str
    kind: str
    period: str
    level: float = Field(description="In the channel's unit.")
    running: bool = Field(description="Whether a running mean of hours stands for this limit.")
    value: float | None = Field(description="That mean; null with too little data.")


def _last_day(reader: Reader, station: str, site: Site, now: int) -> tuple[Means, int]:
    rollups = Rollups(reader, station, site.timezone)
    end = hour_start(now, rollups.zone)
    return rollups.hourly_means(Period(end - DAY_S, end)), end


def limits_now(
    reader: Reader, station: str, site: Site, standard: Standard, names: list[str], now: int
) -> list[LimitNow]:
    means, end = _last_day(reader, station, site, now)
    found = []
    for name in names:
        for each in standard.channel_limits(name):
            limit = each.limit
            running = limit.period in ("1h", "8h", "day") and not limit.clock_hours
            found.append(
                LimitNow(
                    channel=name,
                    text=str(limit),
                    kind=limit.kind,
                    period=limit.period,
                    level=each.level,
                    running=running,
                    value=current_value(limit, means.get(name, {}), end) if running else None,
                )
            )
    return found


def _index(means: Means, end: int) -> Index | None:
    index = current_index(means, end)
    if index is None:
        return None
    hours = [means[index.channel].get(at, (None, 0.0)) for at in range(end - DAY_S, end, HOUR_S)]
    return Index(
        aqi=index.aqi,
        category=index.category,
        channel=index.channel,
        label=channel(index.channel).label,
        unit=symbol(channel(index.channel).unit),
        until=iso_time(end),
        hourly=[
            round(mean, 1) if mean is not None and has_capture(share) else None
            for mean, share in hours
        ],
    )


@dataclass(slots=True)
class _Known:
    end: int
    records: int
    records_that_day: int
    made: int
    index: Index | None


class Indices:
    """Remembers each station's index until its hour ends or late records change it."""

    def __init__(self) -> None:
        self._known: dict[str, _Known] = {}

    def get(
        self, reader: Reader, station: str, site: Site, records: int, deadline: float
    ) -> tuple[Index | None, bool]:
        """With False if it is due to be worked out again, but the deadline has passed."""
        now = int(time.time())
        end = hour_start(now, ZoneInfo(site.timezone))
        known = self._known.get(station)
        recent = known is not None and known.end == end and now < known.made + _KEPT_S
        if known and recent and known.records == records:
            return known.index, True
        that_day = reader.count(station, Period(end - DAY_S, end))
        if known and recent and known.records_that_day == that_day:
            known.records = records
            return known.index, True
        if that_day and time.monotonic() > deadline:
            return known.index if known and known.end >= end - HOUR_S else None, False
        index = _index(*_last_day(reader, station, site, now)) if that_day else None
        self._known[station] = _Known(end, records, that_day, now, index)
        return index, True
