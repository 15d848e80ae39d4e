"""Idle, accelerating, decelerating and steady shares, by the Tehran master plan's rule."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.studies.cells import Floats

MODES = ("idle", "accelerating", "decelerating", "steady")
IDLE_KMH = 1.5
CHANGE_KMH_S = 1.5
STEP_S = 0.5
_GAP_S = 10.0
_ROUNDING = 1e-6  # so that 31.5 − 30.0 meets a threshold of 1.5 in any unit


@dataclass(frozen=True)
class Trace:
    name: str
    seconds: Floats  # rising
    speeds_kmh: Floats
    route: str = ""


@dataclass(frozen=True)
class Run:
    name: str
    route: str
    minutes: float | None
    distance_km: float | None
    speed_kmh: float  # stops included
    moving_kmh: float | None
    percent: tuple[float, ...]  # of the time, in the order of MODES
    trace: Trace | None = field(default=None, repr=False)


def are_gaps(steps_s: Floats) -> NDArray[np.bool_]:
    return steps_s > max(_GAP_S, 5 * float(np.median(steps_s)))


def summarise(trace: Trace, notes: list[str]) -> Run:
    """Each step between two samples counts by its length, with the speed at its end."""
    if len(trace.seconds) < 2:
        raise KerbwatchError(f"{trace.name}: a trace needs at least two times with a speed")
    seconds, speeds = trace.seconds, trace.speeds_kmh
    usual_s = float(np.median(np.diff(seconds)))
    if usual_s < 0.8 * STEP_S and seconds[-1] - seconds[0] >= 2 * STEP_S:
        notes.append(f"Traces finer than {STEP_S:g} s are averaged to that step.")
        bins = np.unique((seconds - seconds[0] + _ROUNDING) // STEP_S, return_inverse=True)[1]
        seconds, speeds = (
            np.bincount(bins, each) / np.bincount(bins) for each in (seconds, speeds)
        )
    elif usual_s > 2:
        notes.append(f"{trace.name}: samples {usual_s:g} s apart understate changes of speed.")
    steps_s = np.diff(seconds)
    change = np.diff(speeds) / steps_s
    gaps = are_gaps(steps_s)
    if gaps.any():
        notes.append(
            f"{trace.name}: {gaps.sum()} gaps of {steps_s[gaps].sum():,.0f} s in all are left out, "
            "with any stops in them."
        )
    steps_s = np.where(gaps, 0.0, steps_s)
    threshold = CHANGE_KMH_S - _ROUNDING
    tests = [speeds[1:] <= IDLE_KMH + _ROUNDING, change >= threshold, change <= -threshold]
    by_mode_s = np.bincount(np.select(tests, [0, 1, 2], 3), steps_s, len(MODES))
    total_s, moving_s = float(by_mode_s.sum()), float(by_mode_s[1:].sum())
    km = float((speeds[1:] + speeds[:-1]) / 2 @ steps_s) / 3600
    return Run(
        name=trace.name,
        route=trace.route,
        minutes=total_s / 60,
        distance_km=km,
        speed_kmh=3600 * km / total_s,
        moving_kmh=3600 * km / moving_s if moving_s else None,
        percent=tuple((100 * by_mode_s / total_s).tolist()),
        trace=trace,
    )
