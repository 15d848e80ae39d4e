"""A road's working day: its peak hours, and whether it is restricted-area, commuter or by-pass."""

import tomllib
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from importlib.resources import files
from typing import NamedTuple

_RULES = tomllib.loads((files(__package__) / "daily_pattern.toml").read_text(encoding="utf-8"))
_HOURS = {period: range(*span) for period, span in _RULES["hours"].items()}
_LIMITS: dict[str, float] = _RULES["thresholds"]
_TITLES = {"restricted_area": "Restricted area", "commuter": "Commuter", "by_pass": "By-pass"}

Flows = Sequence[float | None]  # vehicles an hour, for each local hour; None if never counted


class Count(NamedTuple):
    """The vehicles of one direction, in an interval of an hour or less."""

    start: float  # Unix seconds
    counted_seconds: float
    direction: str
    vehicles: float


class Peak(NamedTuple):
    hour: int
    vehicles_per_hour: float


@dataclass(frozen=True)
class DailyPattern:
    kind: str | None  # restricted_area, commuter or by_pass; None if the counts cannot tell
    reason: str
    flows: Flows  # all directions together
    flows_by_direction: Mapping[str, Flows]
    peak: Peak | None
    morning_peak: Peak | None
    evening_peak: Peak | None
    midday_to_peak: float | None
    night_to_day: float | None

    @property
    def title(self) -> str:
        return _TITLES.get(self.kind or "", "Not determined")


def working_day_flows(
    counts: Iterable[Count], zone: tzinfo, rest_days: Collection[int] = (5, 6)
) -> dict[str, Flows]:
    """Each direction's mean flow by hour. `rest_days` count from Monday as 0."""
    vehicles: dict[str, list[float]] = defaultdict(lambda: [0.0] * 24)
    seconds: dict[str, list[float]] = defaultdict(lambda: [0.0] * 24)
    for count in counts:
        local = datetime.fromtimestamp(count.start, zone)
        if local.weekday() not in rest_days:
            vehicles[count.direction][local.hour] += count.vehicles
            seconds[count.direction][local.hour] += count.counted_seconds
    return {
        direction: [
            3600 * n / s if s else None for n, s in zip(by_hour, seconds[direction], strict=True)
        ]
        for direction, by_hour in sorted(vehicles.items())
    }


def daily_pattern(flows_by_direction: Mapping[str, Flows]) -> DailyPattern:
    flows = [_sum([each[hour] for each in flows_by_direction.values()]) for hour in range(24)]
    peak = _peak(flows, range(24))
    # Opposite tides fill each other's troughs, so each direction is set against its own peak.
    middays = _sum([_mean(each, "midday") for each in flows_by_direction.values()])
    midday_to_peak = _ratio(middays, _sum([_rush(each) for each in flows_by_direction.values()]))
    night_to_day = _ratio(_mean(flows, "night"), _mean(flows, "daytime"))
    dawn_to_day = _ratio(_mean(flows, "dawn"), _mean(flows, "daytime"))
    kind, reason = _judge(peak, midday_to_peak, night_to_day, dawn_to_day)
    return DailyPattern(
        kind=kind,
        reason=reason,
        flows=flows,
        flows_by_direction=flows_by_direction,
        peak=peak,
        morning_peak=_peak(flows, range(12)),
        evening_peak=_peak(flows, range(12, 24)),
        midday_to_peak=midday_to_peak,
        night_to_day=night_to_day,
    )


def _judge(
    peak: Peak | None, midday: float | None, night: float | None, dawn: float | None
) -> tuple[str | None, str]:
    if peak is None:
        return None, "No working day was counted."
    if peak.vehicles_per_hour < _LIMITS["min_peak_per_hour"]:
        return None, "There is too little traffic to show a pattern."
    if midday is None:
        return None, "The morning, midday and evening must all be counted to show a pattern."
    if midday <= _LIMITS["commuter_midday_to_peak"]:
        return "commuter", f"Midday traffic is {midday * 100:.0f} % of the rush hour's."
    plateau = "The day is a plateau with no clear rush hour"
    if night is None or dawn is None:
        return None, f"{plateau}; night counts would tell a restricted area from a by-pass."
    ratios = f"night traffic is {night * 100:.0f} % of the day's, and dawn's {dawn * 100:.0f} %"
    early = night >= _LIMITS["by_pass_night_to_day"] and dawn >= _LIMITS["by_pass_dawn_to_day"]
    return "by_pass" if early else "restricted_area", f"{plateau}; {ratios}."


def _sum(values: Sequence[float | None]) -> float | None:
    return None if not values or None in values else sum(value or 0.0 for value in values)


def _ratio(part: float | None, whole: float | None) -> float | None:
    return part / whole if part is not None and whole else None


def _counted(flows: Flows, period: str) -> list[float]:
    """The period's flows, or none if too few of its hours were counted."""
    known = [flow for hour in _HOURS[period] if (flow := flows[hour]) is not None]
    return known if len(known) >= _LIMITS["min_share_of_hours"] * len(_HOURS[period]) else []


def _mean(flows: Flows, period: str) -> float | None:
    known = _counted(flows, period)
    return sum(known) / len(known) if known else None


def _rush(flows: Flows) -> float | None:
    morning, evening = _counted(flows, "morning"), _counted(flows, "evening")
    return max(morning + evening) if morning and evening else None


def _peak(flows: Flows, hours: range) -> Peak | None:
    known = [Peak(hour, flow) for hour in hours if (flow := flows[hour]) is not None]
    return max(known, key=lambda peak: peak.vehicles_per_hour, default=None)
