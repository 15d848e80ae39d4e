"""Where a station stands now: running means for its limits, and its air quality index."""

from collections.abc import Iterator, Mapping

from msgspec import Struct

from kerbwatch.core.averaging import HOUR_S, average, has_capture
from kerbwatch.core.quantities import PARTICLES, QUANTITIES
from kerbwatch.core.units import US_CONDITIONS, convert
from kerbwatch.models.standards.aqi import NOWCAST_HOURS, category, nowcast, scales
from kerbwatch.models.standards.limits import Limit

# By each hour's start in Unix seconds: its mean, and the share of the hour that the mean covers.
HourlyMeans = Mapping[int, tuple[float | None, float]]

_GAS_SCALES = {
    "co": {"co": 8},
    "no2": {"no2": 1},
    "o3": {"o3": 8, "o3-1h": 1},
    "so2": {"so2": 1, "so2-24h": 24},
}
_UNITS = {"pm25": ("ugm3",), "pm10": ("ugm3",)} | dict.fromkeys(_GAS_SCALES, ("ppb", "ppm", "ugm3"))


class AirIndex(Struct, frozen=True):
    """`channel` is the one with the highest index."""

    aqi: int
    category: str
    channel: str
    by_channel: dict[str, int]


def current_value(limit: Limit, hours: HourlyMeans, end: int) -> float | None:
    """The running mean over the limit's averaging time up to `end`, an hour's boundary.

    A day is the last 24 hours. None with too little data, and for a limit that no running mean of
    hours stands for: one of minutes, of set clock hours, of a season, or Lden and Lnight.
    """
    if limit.period not in ("1h", "8h", "day", "year") or limit.clock_hours:
        return None
    count = limit.window_s // HOUR_S
    return average(_last(hours, end, count), QUANTITIES[limit.pollutant].averaging, expected=count)


def current_index(channels: Mapping[str, HourlyMeans], end: int) -> AirIndex | None:
    """The US AQI from the 24 hours up to `end`, or None if no channel has enough data."""
    by_channel = {}
    for channel, hours in channels.items():
        pollutant, _, unit = channel.rpartition("_")
        if unit in _UNITS.get(pollutant, ()):
            found = [each for each in _indices(pollutant, unit, hours, end) if each is not None]
            if found:
                by_channel[channel] = max(found)
    if not by_channel:
        return None
    worst = max(by_channel, key=by_channel.__getitem__)
    return AirIndex(by_channel[worst], category(by_channel[worst]), worst, by_channel)


def _indices(pollutant: str, unit: str, hours: HourlyMeans, end: int) -> Iterator[int | None]:
    if pollutant in PARTICLES:
        means = {pollutant: nowcast(_last(hours, end, NOWCAST_HOURS))}
    else:
        means = {
            name: average(_last(hours, end, n), expected=n)
            for name, n in _GAS_SCALES[pollutant].items()
        }
    for name, mean in means.items():
        if mean is not None:
            scale = scales()[name]
            yield scale.index(
                convert(mean, unit, scale.unit, gas=pollutant, conditions=US_CONDITIONS)
            )


def _last(hours: HourlyMeans, end: int, count: int) -> list[float | None]:
    found = (hours.get(start, (None, 0.0)) for start in range(end - count * HOUR_S, end, HOUR_S))
    return [mean if has_capture(coverage) else None for mean, coverage in found]
