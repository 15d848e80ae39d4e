"""A station in maintenance mode: its sensors, and the live signal of one of them."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from statistics import fmean
from typing import Any, NamedTuple

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.calibration.zero_span import ImplausibleError, Line, Point, Sensor, Trace
from kerbwatch.station.client import StationClient

_POLL_S = 0.25
_KEEP_ALIVE_S = 2
_ANSWER_S = 15
_LATEST = 1 << 60  # as `after_ms`, asks for no points
_FAULTY_FOR_S = 60


class Pace(NamedTuple):
    half_s: float
    give_up_s: float


GAS_PACE, SOUND_PACE = Pace(120, 1800), Pace(6, 300)


class Fitted(NamedTuple):
    """`about` is the station's whole answer to `sensors`."""

    sensor: Sensor
    beside: list[Sensor]
    about: dict[str, Any]
    described: dict[str, Any]


def find_sensor(client: StationClient, wanted: str) -> Fitted:
    """`wanted` is a channel, its gas, or `microphone`."""
    about = client.call("sensors", timeout_s=_ANSWER_S)
    sensors = list(map(_sensor, about["sensors"]))
    word = wanted.lower().translate(str.maketrans("₂₃", "23"))
    word = {"mic": "microphone", "noise": "microphone"}.get(word, word)
    for sensor, described in zip(sensors, about["sensors"], strict=True):
        if word in (sensor.channel, short_name(sensor)):
            beside = [s for s in sensors if s is not sensor and s.kind != "microphone"]
            return Fitted(sensor, beside, about, described)
    names = ", ".join(map(short_name, sensors)) or "none"
    raise KerbwatchError(f"{about['station']} has no {wanted!r} to calibrate. It has: {names}")


def short_name(sensor: Sensor) -> str:
    return "microphone" if sensor.kind == "microphone" else sensor.channel.rpartition("_")[0]


def _sensor(described: dict[str, Any]) -> Sensor:
    entry = described["calibration"]
    line = Line(entry["gain"], entry["offset"]) if entry else Line()
    name, kind, serial = described["channel"], described["kind"], described["serial"]
    return Sensor(name, kind, serial, line, described["ambient"])


class Maintenance:
    """Entering begins it and leaving ends it. If the link is lost, the station times out."""

    def __init__(self, client: StationClient, sensor: Sensor) -> None:
        self._client = client
        self._sensor = sensor
        self._pace = SOUND_PACE if sensor.kind == "microphone" else GAS_PACE
        self.flagged_for_s: int | None = None  # known once the station has heard the end

    def __enter__(self) -> "Maintenance":
        self._client.call("maintenance_begin", channel=self._sensor.channel, timeout_s=_ANSWER_S)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(KerbwatchError):
            ended = self._client.call("maintenance_end", timeout_s=5)
            group = "sound" if self._sensor.kind == "microphone" else "gas"
            self.flagged_for_s = ended["flagged_for_s"].get(group, 0)

    @contextmanager
    def kept_alive(self) -> Iterator[None]:
        """For the time that a technician takes. The client must not be used meanwhile."""
        done = threading.Event()

        def beat() -> None:
            while not done.wait(_KEEP_ALIVE_S):
                with suppress(KerbwatchError):  # the next step reports it
                    self._signal(_LATEST, timeout_s=3)

        thread = threading.Thread(target=beat, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def measure(
        self, applied: float, show: Callable[[Trace, float], None], settled: bool = False
    ) -> Point:
        """Waits for a plateau, by the station's clock. A `settled` signal needs half the time."""
        sensor, pace = self._sensor, self._pace
        after_ms = self._signal(_LATEST)["now_ms"]
        began_s = good_s = after_ms / 1000
        half_s = pace.half_s / 2 if settled else pace.half_s
        trace = Trace(began_s, half_s, sensor.scale.steady, sensor.kind != "microphone")
        others: list[tuple[float, dict[str, float]]] = []
        clipped_s = 0.0
        while True:
            time.sleep(_POLL_S)
            signal = self._signal(after_ms)
            now_s = signal["now_ms"] / 1000
            for after_ms, level, saturated in signal["points"]:
                trace.add(after_ms / 1000, level)
                clipped_s = after_ms / 1000 if saturated else clipped_s
            others.append((now_s, signal["others"]))
            good_s = good_s if signal["fault"] else now_s
            show(trace, now_s - began_s)
            if now_s - good_s > _FAULTY_FOR_S:
                cause = signal["fault"].replace("_", " ")
                text = f"It gives no reading ({cause}). Likely a dead sensor, or a loose wire"
                raise ImplausibleError("sensor_fault", text)
            if plateau := trace.plateau():
                if clipped_s > plateau.from_s:
                    text = "It is beyond its range. Likely the wrong cylinder or level: use less"
                    raise ImplausibleError("saturated", text)
                recent = [levels for at_s, levels in others if at_s > plateau.from_s]
                return Point(applied, plateau.level, _means(recent))
            if now_s - began_s > pace.give_up_s:
                raise ImplausibleError("unstable", self._why_unstable())

    def _why_unstable(self) -> str:
        likely = "no gas flow, a leak at the hood, or a cell that is still warming up"
        if self._sensor.kind == "microphone":
            likely = "the calibrator is off, or not seated"
        return f"It did not settle in {self._pace.give_up_s / 60:g} minutes. Likely {likely}"

    def _signal(self, after_ms: int, timeout_s: float = _ANSWER_S) -> Any:
        name = self._sensor.channel
        return self._client.call("signal", channel=name, after_ms=after_ms, timeout_s=timeout_s)


def _means(samples: list[dict[str, float]]) -> dict[str, float]:
    names = {name for levels in samples for name in levels}
    return {name: fmean(levels[name] for levels in samples if name in levels) for name in names}
