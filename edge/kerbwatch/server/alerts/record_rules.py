"""Alerts that follow from a station's newest records."""

from collections.abc import Iterator, Sequence
from functools import partial

from kerbwatch.core.config import AlertSettings
from kerbwatch.core.flags import usable
from kerbwatch.core.quantities import channel
from kerbwatch.models.intervals.model import Interval
from kerbwatch.server.alerts.findings import Finding, beyond, held

_SENSOR_FAULTS = ("bus_fault", "sensor_fault", "stuck")
# `dark` is left out: at an unlit site it comes every night.
_COUNTER_FAULTS = ("bus_fault", "no_frames", "frozen", "covered", "moved")


def _at_least(interval: Interval, name: str) -> float | None:
    """A clipped value is no reading, but it still proves that there is that much."""
    flags = [flag for flag in interval.flags.get(name, ()) if flag != "saturated"]
    return interval.values.get(name) if usable(flags) else None


def h2s_findings(recent: Sequence[Interval], settings: AlertSettings) -> Iterator[Finding]:
    def judge(interval: Interval) -> bool | None:
        h2s_ppb = _at_least(interval, "h2s_ppb")
        if h2s_ppb is None:
            return None
        if "saturated" in interval.flags.get("h2s_ppb", ()):
            return True
        co_ppm = max(0.0, _at_least(interval, "co_ppb") or 0.0) / 1000
        net_ppb = h2s_ppb - settings.h2s_ppb_per_co_ppm * co_ppm
        return beyond(net_ppb, settings.h2s_ppb, settings.clear_below_share)

    newest = recent[-1]
    if "h2s_ppb" in newest.values or "h2s_ppb" in newest.flags:
        # Quick to raise and slow to clear.
        hold_s = settings.h2s_hold_s if judge(newest) else settings.hold_s
        message = f"H₂S detected: {newest.values.get('h2s_ppb', 0):,.0f} ppb"
        yield Finding("h2s", "", held(recent, hold_s, judge), message, "critical")


def _faults(interval: Interval, name: str) -> list[str]:
    known = _COUNTER_FAULTS if name == "vehicles" else _SENSOR_FAULTS
    return [flag for flag in interval.flags.get(name, ()) if flag in known]


def _faulty(name: str, interval: Interval) -> bool | None:
    if "maintenance" in interval.flags.get(name, ()):
        return None
    return bool(_faults(interval, name))


def fault_findings(recent: Sequence[Interval], settings: AlertSettings) -> Iterator[Finding]:
    for name in {name for interval in recent for name in interval.flags} - {"time", "emissions"}:
        wrong = held(recent, settings.hold_s, partial(_faulty, name))
        why = ", ".join(_faults(recent[-1], name)).replace("_", " ")
        if name == "vehicles":
            yield Finding("counter", "", wrong, f"The vehicle counter is faulty: {why}")
        else:
            label = channel(name).label
            yield Finding("sensor", name, wrong, f"The sensor for {label} is faulty: {why}")
