"""Turns settled zero and span readings into a gain and an offset, or says why it cannot."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import fmean
from typing import Literal, NamedTuple

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.quantities import SpanLimits, channel
from kerbwatch.core.units import symbol

_MIN_SAMPLES = 3  # in each half
_SHARE_OF_LEVEL = 0.005
_LONGER_HALVES = (1, 2, 4)  # A noisy or seldom sampled sensor needs a longer mean.


class Plateau(NamedTuple):
    level: float
    noise: float  # of one sample
    from_s: float


class Trace:
    """Stable is: two stretches, one after the other, whose means agree.

    Only the later one gives the level, so the tail of the sensor's response hardly enters it.
    """

    def __init__(self, began_s: float, half_s: float, tolerance: float, relative: bool) -> None:
        self.times_s: list[float] = []
        self.levels: list[float] = []
        self._began_s = began_s
        self._half_s = half_s
        self._tolerance = tolerance
        self._relative = relative

    def add(self, at_s: float, level: float) -> None:
        self.times_s.append(at_s)
        self.levels.append(level)

    def between(self, from_s: float, until_s: float = math.inf) -> list[float]:
        return self.levels[bisect_right(self.times_s, from_s) : bisect_right(self.times_s, until_s)]

    def plateau(self) -> Plateau | None:
        now_s = self.times_s[-1] if self.times_s else self._began_s
        for half_s in (times * self._half_s for times in _LONGER_HALVES):
            if now_s - 2 * half_s < self._began_s:
                break
            earlier = self.between(now_s - 2 * half_s, now_s - half_s)
            later = self.between(now_s - half_s)
            if min(len(earlier), len(later)) < _MIN_SAMPLES:
                continue
            level, noise = fmean(later), _noise(earlier + later)
            tolerance = max(self._tolerance, self._relative * _SHARE_OF_LEVEL * abs(level))
            error = noise / math.sqrt(len(later))
            if error > tolerance:
                continue
            # Quarters too: a hump, as when gas runs out, has equal halves.
            middle = len(later) // 2
            halves_agree = abs(level - fmean(earlier)) <= max(tolerance, 3 * error)
            bend = abs(fmean(later[:middle]) - fmean(later[middle:]))
            steady = halves_agree and bend <= max(tolerance, 4 * error)
            return Plateau(level, noise, now_s - half_s) if steady else None
        return None


def _noise(levels: list[float]) -> float:
    """From successive differences, which a slow trend does not inflate."""
    return math.sqrt(fmean((after - before) ** 2 for before, after in pairwise(levels)) / 2)


Cause = Literal[
    "no_gas_flow", "wrong_cylinder", "dead_cell", "worn_cell", "no_response",
    "calibrator", "microphone", "saturated", "unstable", "sensor_fault",
]  # fmt: skip

_MIN_SENSITIVITY, _MAX_SENSITIVITY = 0.5, 1.5
_MAX_MICROPHONE_ERROR_DB = 3
_DEAD_BELOW = 0.1
_LINEAR_WITHIN = 0.05
_CHECK_WITHIN = 0.03
_CHECK_WITHIN_DB = 0.3


class ImplausibleError(KerbwatchError):
    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


def scale_of(name: str, kind: str) -> SpanLimits:
    if kind == "microphone":
        return SpanLimits(0.1, 1, 0)
    if kind == "dgs" and name == "co_ppb":
        return SpanLimits(25, 300, 5000)
    if name.endswith("_percent"):
        return SpanLimits(0.02, 0.3, 2)
    return (kind != "dgs" and channel(name).span) or SpanLimits(20, 150, 2000)


class Line(NamedTuple):
    gain: float = 1
    offset: float = 0

    def __call__(self, level: float) -> float:
        return self.gain * level + self.offset


class Point(NamedTuple):
    """Levels are by factory constants. `others` are the other gas sensors' at the same time."""

    applied: float
    level: float
    others: Mapping[str, float] = {}


class Sensor(NamedTuple):
    channel: str
    kind: str
    serial: str
    line: Line  # in force now
    ambient: float | None  # its level before maintenance

    @property
    def scale(self) -> SpanLimits:
        return scale_of(self.channel, self.kind)

    @property
    def label(self) -> str:
        return "the microphone" if self.kind == "microphone" else channel(self.channel).label

    def amount(self, value: float, sign: str = "") -> str:
        unit = "dB" if self.kind == "microphone" else symbol(channel(self.channel).unit)
        digits = 2 if self.scale.steady < 1 else 1 if self.scale.steady < 5 else 0
        return f"{round(value, digits) + 0.0:{sign},.{digits}f} {unit}"


def line_through(zero: Point, spans: Sequence[Point]) -> Line:
    """Exact at zero, where roadside readings are, and by least squares at the spans."""
    rises = [(span.applied, span.level - zero.level) for span in spans]
    gain = sum(applied**2 for applied, _ in rises) / sum(applied * rise for applied, rise in rises)
    return Line(gain, -gain * zero.level)


def judge_zero(sensor: Sensor, zero: Point) -> None:
    if abs(zero.level) > sensor.scale.largest_zero:
        found = f"By its factory constants it reads {sensor.amount(zero.level)} in zero air"
        if zero.level > 0 and not _moved(sensor, zero.level) and sensor.ambient is not None:
            text = f"{found}, as it did before. Likely no gas flow; else the cell has failed"
            raise ImplausibleError("no_gas_flow", text)
        if zero.level > 0:
            raise ImplausibleError("wrong_cylinder", f"{found}. Likely the wrong cylinder")
        text = f"{found}. Likely a dead cell, or another cell's constants in the settings"
        raise ImplausibleError("dead_cell", text)


def zero_air_showed(sensor: Sensor, zero: Point, beside: Sequence[Sensor]) -> bool:
    """Whether any sensor tells zero air from the street. In clean air, none can."""
    levels = {**zero.others, sensor.channel: zero.level}
    return any(_moved(s, levels[s.channel]) for s in (sensor, *beside) if s.channel in levels)


def judge_span(sensor: Sensor, zero: Point, span: Point, beside: Sequence[Sensor]) -> None:
    share = (span.level - zero.level) / span.applied
    if _MIN_SENSITIVITY <= share <= _MAX_SENSITIVITY:
        return
    found = f"It shows {share:.0%} of the {sensor.amount(span.applied)} applied."
    if share > _MAX_SENSITIVITY:
        text = f"{found} Likely the wrong cylinder: check its label, and ppm against ppb"
        raise ImplausibleError("wrong_cylinder", text)
    cause, text = _why_so_little(sensor, zero, span, beside, share)
    raise ImplausibleError(cause, f"{found} {text}")


def _why_so_little(
    sensor: Sensor, zero: Point, span: Point, beside: Sequence[Sensor], share: float
) -> tuple[Cause, str]:
    """The other sensors are witnesses: test gas drives the street's gases off them."""
    witnesses = [s for s in beside if s.channel in span.others and s.channel in zero.others]
    rises = {s.channel: span.others[s.channel] - zero.others[s.channel] for s in witnesses}
    risen = [s for s in witnesses if rises[s.channel] > 2 * s.scale.noticeable]
    if {"no2_ppb", "o3_ppb"} <= {s.channel for s in risen}:  # An O₃ cell responds to NO₂ too.
        risen = [s for s in risen if s.channel != "o3_ppb"]
    # A cylinder raises one sensor far above the street. The street's return raises several.
    if len(risen) == 1 and _beyond_street(risen[0], zero, span):
        if (sensor.channel, risen[0].channel) != ("no2_ppb", "o3_ppb"):
            text = f"The {risen[0].label} sensor responds instead. Likely the wrong cylinder"
            return "wrong_cylinder", text
        if share < _DEAD_BELOW:
            return "dead_cell", "The O₃ cell responds. Likely a dead cell, unless that is ozone"
        return "worn_cell", "Gas arrives. Likely the wrong cylinder; if not, the cell is worn out"
    flows = not risen and any(_fell(s, span.others[s.channel]) for s in witnesses)
    street_shows = risen or any(_smells_street(s, span.others[s.channel]) for s in witnesses)
    returned = span.level - zero.level > sensor.scale.noticeable
    fell_back = returned and _moved(sensor, zero.level) and not _moved(sensor, span.level)
    if not flows and (street_shows or fell_back):
        return "no_gas_flow", "The sensors read the street. Likely no gas flow: check the valve"
    if share >= _DEAD_BELOW:
        return "worn_cell", "Likely the wrong cylinder or a leak; if not, the cell is worn out"
    if flows and _moved(sensor, zero.level):
        return "wrong_cylinder", "Gas flows and the cell is alive. Likely the wrong cylinder"
    if flows:
        return "dead_cell", "Gas reaches the other sensors. Likely a dead cell, if that is the gas"
    return "no_response", "No gas flow, or a dead cell: if the flow meter moves, it is the cell"


def _moved(sensor: Sensor, level: float) -> bool:
    return sensor.ambient is not None and abs(level - sensor.ambient) > sensor.scale.noticeable


def _beyond_street(sensor: Sensor, zero: Point, span: Point) -> bool:
    clean, level = zero.others[sensor.channel], span.others[sensor.channel]
    street = 0 if sensor.ambient is None else max(0, sensor.ambient - clean)
    return level - clean > 2 * street + 3 * sensor.scale.noticeable


def _fell(sensor: Sensor, level: float) -> bool:
    return sensor.ambient is not None and sensor.ambient - level > 2 * sensor.scale.noticeable


def _smells_street(sensor: Sensor, level: float) -> bool:
    return sensor.channel.endswith("_ppb") and sensor.line(level) > 3 * sensor.scale.noticeable


def judge_line(sensor: Sensor, line: Line, spans: Sequence[Point]) -> None:
    worst = max(spans, key=lambda span: abs(line(span.level) / span.applied - 1))
    error = line(worst.level) - worst.applied
    if abs(error) > max(_LINEAR_WITHIN * worst.applied, 4 * sensor.scale.steady):
        raise ImplausibleError(
            "wrong_cylinder",
            f"The span points lie on no one line: {sensor.amount(worst.applied)} would read "
            f"{sensor.amount(line(worst.level))}. Likely one is the wrong cylinder",
        )


def judge_tone(sensor: Sensor, tone: Point) -> None:
    error_db = tone.level - tone.applied
    if abs(error_db) <= _MAX_MICROPHONE_ERROR_DB:
        return
    found = f"It hears {sensor.amount(tone.level)}, not {tone.applied:g}."
    if abs(error_db - 20) <= _MAX_MICROPHONE_ERROR_DB:
        text = "Likely the calibrator is set to its higher level"
        raise ImplausibleError("calibrator", f"{found} {text}")
    if error_db < -10:
        text = "Likely the calibrator is off, not seated, or set to a lower level"
        raise ImplausibleError("calibrator", f"{found} {text}")
    text = "Likely a leaking adapter, or a blocked or damaged microphone"
    raise ImplausibleError("microphone", f"{found} {text}")


def judge_check(sensor: Sensor, line: Line, span: Point, check: Point) -> None:
    """The check is measured afresh, so it can fail where the fitted point cannot."""
    allowed = max(_CHECK_WITHIN * check.applied, 5 * sensor.scale.steady)
    if sensor.kind == "microphone":
        allowed = _CHECK_WITHIN_DB
    if abs(line(check.level) - line(span.level)) > allowed:
        raise ImplausibleError(
            "unstable",
            f"The reading did not hold: it went from {sensor.amount(line(span.level))} to "
            f"{sensor.amount(line(check.level))}. Likely an unsteady supply, or a leak",
        )
