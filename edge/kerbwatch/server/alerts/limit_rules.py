"""Running means against the limit values of each site's standard."""

from collections.abc import Iterator, Sequence
from functools import cache

from kerbwatch.core.averaging import DAY_S, HOUR_S, average, decibels, hour_start
from kerbwatch.core.config import Config
from kerbwatch.core.quantities import channel
from kerbwatch.core.units import symbol
from kerbwatch.models.intervals.model import Interval
from kerbwatch.models.intervals.summary import Means
from kerbwatch.models.standards.current import current_value
from kerbwatch.models.standards.limits import ChannelLimit, load_standard
from kerbwatch.server.alerts.findings import Finding, beyond
from kerbwatch.server.store.reader import Period, Reader
from kerbwatch.server.store.rollups import Rollups, RollupsBehindError

_MAX_STALE_HOURS = 3


class LimitRules:
    """Means of an hour or less end at the newest record. Longer ones end at the last whole hour."""

    def __init__(self, config: Config, reader: Reader) -> None:
        self._config = config
        self._reader = reader
        self._standard = cache(load_standard)
        self._judged_hour: dict[str, int] = {}

    def findings(self, station: str, recent: Sequence[Interval], now: float) -> Iterator[Finding]:
        """`recent` is in time order, and reaches back an hour."""
        standard = self._standard(self._config.site(station).standard)
        names = {name for interval in recent for name in interval.values}
        limits = [
            each
            for name in sorted(names)
            for each in standard.channel_limits(name)
            if not (each.limit.is_long_term or each.limit.clock_hours)
        ]
        longer = {each.channel for each in limits if each.limit.window_s > HOUR_S}
        end, hours = self._new_hours(station, longer, recent[-1], now)
        for each in limits:
            if each.limit.window_s <= HOUR_S:
                mean = _sliding_mean(recent, each.channel, each.limit.window_s)
            else:
                mean = current_value(each.limit, hours.get(each.channel, {}), end)
            yield self._finding(each, mean, standard.title)

    def _new_hours(
        self, station: str, names: set[str], newest: Interval, now: float
    ) -> tuple[int, Means]:
        """Empty but for once an hour, since only then can these means change."""
        zone = self._config.site(station).timezone
        rollups = Rollups(self._reader, station, zone, _MAX_STALE_HOURS)
        end = hour_start(min(int(now), _end(newest)), rollups.zone)
        if not names or self._judged_hour.get(station) == end:
            return end, {}
        try:
            hours = rollups.hourly_means(Period(end - DAY_S, end), names)
        except RollupsBehindError:
            return end, {}
        self._judged_hour[station] = end
        return end, hours

    def _finding(self, limit: ChannelLimit, mean: float | None, source: str) -> Finding:
        subject = f"{limit.channel} {limit.limit}"
        if mean is None:
            return Finding("limit", subject, None)
        about = channel(limit.channel)
        message = (
            f"{about.label} is {mean:.4g} {symbol(about.unit)}, above {limit.limit} ({source})"
        )
        share = self._config.alerts.clear_below_share
        if about.averaging == "energy":  # a share of the energy, not of the decibels
            share = 1 + decibels(share) / limit.level
        return Finding("limit", subject, beyond(mean, limit.level, share), message)


def _end(interval: Interval) -> int:
    return (interval.start or 0) + interval.record.seconds


def _sliding_mean(recent: Sequence[Interval], name: str, window_s: int) -> float | None:
    since = _end(recent[-1]) - window_s
    window = [interval for interval in recent if (interval.start or 0) >= since]
    return average(
        [interval.usable_values().get(name) for interval in window],
        channel(name).averaging,
        weights=[interval.record.seconds for interval in window],
        expected=window_s,
    )
