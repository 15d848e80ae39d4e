"""The steps of a calibration at the kerb."""

import secrets
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple, Protocol

import msgspec

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.calibration import zero_span as rules
from kerbwatch.models.calibration.entry import Reading
from kerbwatch.models.calibration.zero_span import ImplausibleError, Line, Point, Sensor, Trace
from kerbwatch.station.client import NoAnswerError, StationClient
from kerbwatch.station.maintenance import Fitted, Maintenance

MAX_SPANS = 5
_MIN_SPAN_IN_STEADY = 50  # Any less, and the noise alone could cost 3 %.
_LARGE_CHANGE = 0.2
_MILD_C = (10, 30)


class Guide(Protocol):
    """Whoever turns the valves."""

    def apply(self, applied: float) -> None:
        """Returns once that much gas or sound is on; 0 is zero air."""

    def watching(self, step: str) -> AbstractContextManager[Callable[[Trace, float], None]]: ...

    def settled(self, step: str, point: Point) -> None: ...

    def again(self, error: ImplausibleError) -> bool: ...


class Result(NamedTuple):
    line: Line
    readings: list[Reading]
    warnings: list[str]


def check_ready(fitted: Fitted, spans: Sequence[float]) -> None:
    """Before any gas is spent."""
    sensor = fitted.sensor
    if not sensor.serial:
        raise KerbwatchError(
            f"{sensor.label} has no serial number, so a calibration could pass to its successor. "
            + (
                "The module has not answered yet."
                if sensor.kind == "dgs"
                else "Give it a `serial` with `kerbwatch station settings`."
            )
        )
    if sensor.kind == "microphone":
        if len(spans) != 1 or not 70 <= spans[0] <= 115:
            raise KerbwatchError("--span: give the calibrator's one level, from 70 to 115 dB")
        return
    if not 1 <= len(spans) <= MAX_SPANS:
        raise KerbwatchError(f"give 1 to {MAX_SPANS} span points, such as --span 400ppb")
    least = _MIN_SPAN_IN_STEADY * sensor.scale.steady
    if min(spans) < least:
        raise KerbwatchError(
            f"--span: {sensor.amount(min(spans))} is too little to tell from noise; use "
            f"{sensor.amount(least)} or more. If the label says ppm, write that: --span 5ppm"
        )


def cautions(fitted: Fitted) -> list[str]:
    sensor, found = fitted.sensor, []
    if warm_in_s := fitted.described["warm_in_s"]:
        found.append(
            f"The station counts it as warming up for {warm_in_s / 60:.0f} more minutes. "
            "Go on only if the sensor had power before the last restart."
        )
    if sensor.kind == "microphone":
        return found
    if fitted.about["alarm"]:
        found.append("THE GAS ALARM IS ON, and maintenance silences it. Make sure the air is safe.")
    celsius = fitted.about["temperature_c"]
    if celsius is not None and not _MILD_C[0] <= celsius <= _MILD_C[1]:
        found.append(f"It is {celsius:.0f} °C. The result holds best near that temperature.")
    if sensor.channel == "o3_ppb" and any(
        each["channel"] == "no2_ppb" and not each["calibration"] for each in fitted.about["sensors"]
    ):
        found.append("O₃ is this cell's reading less NO₂, whose cell is uncalibrated: do that too.")
    return found


class Procedure:
    def __init__(self, maintenance: Maintenance, fitted: Fitted, guide: Guide) -> None:
        self._maintenance = maintenance
        self._sensor, self._beside = fitted.sensor, fitted.beside
        self._guide = guide

    def run(self, amounts: Sequence[float]) -> Result:
        sensor, warnings = self._sensor, []
        if sensor.kind == "microphone":
            spans = [self._take("span", amounts[0], partial(rules.judge_tone, sensor))]
            line, steps = Line(1, spans[0].applied - spans[0].level), []
        else:
            zero = self._take("zero", 0, partial(rules.judge_zero, sensor))
            judge = partial(rules.judge_span, sensor, zero, beside=self._beside)
            spans = [self._take("span", amount, judge) for amount in amounts]
            line, steps = rules.line_through(zero, spans), [("zero", zero)]
            rules.judge_line(sensor, line, spans)
            warnings = self._doubts(zero, line)
        check = self._measure("check", spans[-1].applied)
        rules.judge_check(sensor, line, spans[-1], check)
        self._guide.settled("check", check)
        steps += [*(("span", span) for span in spans), ("check", check)]
        line = Line(round(line.gain, 5), round(line.offset, 3))
        return Result(line, [_reading(sensor, line, *step) for step in steps], warnings)

    def _doubts(self, zero: Point, line: Line) -> list[str]:
        sensor, found = self._sensor, []
        if not rules.zero_air_showed(sensor, zero, self._beside):
            found.append("No sensor changed in zero air. Be sure that it flowed.")
        if abs(change := sensor.line.gain / line.gain - 1) > _LARGE_CHANGE:
            found.append(f"Its sensitivity has changed by {change:+.0%}. Check the cylinder.")
        return found

    def _take(self, step: str, applied: float, judge: Callable[[Point], None]) -> Point:
        while True:
            with self._maintenance.kept_alive():
                self._guide.apply(applied)
            try:
                point = self._measure(step, applied)
                judge(point)
            except ImplausibleError as error:
                with self._maintenance.kept_alive():
                    if not self._guide.again(error):
                        raise
            else:
                self._guide.settled(step, point)
                return point

    def _measure(self, step: str, applied: float) -> Point:
        with self._guide.watching(step) as show:
            return self._maintenance.measure(applied, show, settled=step == "check")


def _reading(sensor: Sensor, line: Line, step: Any, point: Point) -> Reading:
    as_found, as_left = (round(each(point.level), 2) + 0.0 for each in (sensor.line, line))
    return Reading(step, point.applied, as_found, as_left)


def save(
    client: StationClient, sensor: Sensor, result: Result, by: str, note: str, valid_s: int
) -> dict[str, Any]:
    """The station's new entry. Saving twice under one id is harmless, so it is tried twice."""
    name = "zs-" + secrets.token_hex(4)
    send = partial(
        client.call,
        "calibration_save",
        timeout_s=15,
        id=name,
        channel=sensor.channel,
        serial=sensor.serial,
        gain=result.line.gain,
        offset=result.line.offset,
        by=by,
        note=note,
        unix_s=int(time.time()),
        valid_s=valid_s,
        points=msgspec.to_builtins(result.readings),
    )
    for _ in range(2):
        try:
            return dict(send())
        except NoAnswerError as error:
            lost = str(error)
        except KeyboardInterrupt:
            lost = "Stopped"
            break
    raise UnsureError(
        f"{lost}. It may or may not have saved {name}: see `kerbwatch calibrate list --port PORT`"
    )


class UnsureError(KerbwatchError):
    """The link was lost in mid-save."""
