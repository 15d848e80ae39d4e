"""Each station's books and latest interval, as `/api/stations` gives them."""

from functools import lru_cache
from typing import Any

from pydantic import BaseModel, Field

from kerbwatch.core.config import Config
from kerbwatch.core.flags import usable
from kerbwatch.core.quantities import channel, channel_order
from kerbwatch.core.times import iso_time
from kerbwatch.core.units import symbol
from kerbwatch.models.intervals.model import Interval
from kerbwatch.models.traffic.classify import mean_speed_kmh, total_count
from kerbwatch.server.store.reader import Reader
from kerbwatch.server.store.stations import StationStatistics, station_statistics

NOT_CHANNELS = frozenset({"time", "vehicles", "emissions"})


class ChannelName(BaseModel):
    label: str
    unit: str


class LatestTraffic(BaseModel):
    total: int
    counted_seconds: float
    flow_per_hour: float | None
    speed_kmh: float | None
    states: list[str | None]


class Latest(BaseModel):
    """The newest record. `traffic` and `emissions_g` are null where nothing was counted."""

    time: str
    seconds: int
    values: dict[str, float]
    flags: dict[str, list[str]]
    excluded: list[str] = Field(description="Channels whose flags keep them out of means.")
    channels: dict[str, ChannelName]
    traffic: LatestTraffic | None
    emissions_g: dict[str, float] | None
    factors: str


class Station(BaseModel):
    station: str
    configured: bool
    title: str
    timezone: str
    last_seen: str | None
    status: dict[str, Any] | None = Field(description="Its latest status message, as sent.")
    records: int
    undated: int
    set_aside: int
    missing: int = Field(description="Records that left its log and never reached this edge.")
    latest: Latest | None


def all_accounts(config: Config, reader: Reader) -> dict[str, StationStatistics]:
    """Of every station that is configured or has been heard from, by name."""
    accounts = {name: StationStatistics(name) for name in config.stations}
    accounts.update((account.name, account) for account in station_statistics(reader.db))
    return dict(sorted(accounts.items()))


def describe_station(
    config: Config, account: StationStatistics, latest: Interval | None
) -> Station:
    site = config.site(account.name)
    return Station(
        station=account.name,
        configured=account.name in config.stations,
        title=site.title,
        timezone=site.timezone,
        last_seen=None if account.last_seen is None else iso_time(account.last_seen),
        status=account.status,
        records=account.records,
        undated=account.undated,
        set_aside=account.set_aside,
        missing=account.missing,
        latest=_describe_interval(latest) if latest else None,
    )


@lru_cache(maxsize=1024)
def _channel_name(name: str) -> ChannelName:
    return ChannelName(label=channel(name).label, unit=symbol(channel(name).unit))


def _describe_interval(interval: Interval) -> Latest:
    names = sorted({*interval.values, *interval.flags} - NOT_CHANNELS, key=channel_order)
    counted = None
    if traffic := interval.traffic:
        counted = LatestTraffic(
            total=total_count(traffic.tallies),
            counted_seconds=traffic.counted_seconds,
            flow_per_hour=traffic.per_hour(total_count(traffic.tallies)),
            speed_kmh=mean_speed_kmh(traffic.tallies),
            states=list(traffic.states),
        )
    return Latest(
        time=iso_time(interval.start or 0),
        seconds=interval.record.seconds,
        values=interval.values,
        flags=interval.flags,
        excluded=[name for name in names if not usable(interval.flags.get(name, ()))],
        channels={name: _channel_name(name) for name in names},
        traffic=counted,
        emissions_g=interval.total_grams() if traffic else None,
        factors=interval.provenance.factors,
    )
