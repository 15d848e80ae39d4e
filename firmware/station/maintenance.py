"""Maintenance mode: flags the records made under test gas or a calibrator, and ends by itself."""

import json
import os

from station.calibrated import CalibratedSensor
from station.clock import Clock, Interval
from station.record import Record
from station.sensor import Sensor

TIME_OUT_S = 900  # with no word from the technician
MAX_DURATION_S = 4 * 3600  # for a laptop that was left plugged in
_RECOVERY_S = {"gas": 900, "sound": 60}
_PATH = "maintenance.json"
_MAX_RESTARTS = 3
_MAX_POINTS = 240
_MIN_GAP_MS = 800


def group_of(sensor: CalibratedSensor) -> str:
    """Names the sensors flagged together. Test gas reaches all gas sensors, and most respond."""
    return "sound" if sensor.kind == "microphone" else "gas"


class Maintenance(Sensor):
    """Reports after the sensors. Times are seconds since boot."""

    def __init__(self, clock: Clock, sensors: list[CalibratedSensor]) -> None:
        super().__init__((), 1)
        self.sensors = sensors
        self.watched: CalibratedSensor | None = None
        self.points: list[tuple[int, float, bool]] = []  # ms since boot, level, saturated
        self._clock = clock
        self._ends_s: dict[str, int] = {}
        self._began_s = 0
        self._restarts = 0
        self._resume()

    def begin(self, sensor: CalibratedSensor) -> None:
        if self.watched and self.watched is not sensor:
            self._stop_watching()
        self._began_s, self._restarts = self._clock.uptime_s(), 0
        self._ends_s[group_of(sensor)] = self._began_s + TIME_OUT_S
        self.watched, sensor.listener = sensor, self._note
        self._publish()

    def renew(self) -> CalibratedSensor | None:
        """Extends the time-out. Returns the watched sensor, or None if maintenance is over."""
        self._time_out()
        if self.watched:
            ends_s = min(self._clock.uptime_s() + TIME_OUT_S, self._began_s + MAX_DURATION_S)
            self._ends_s[group_of(self.watched)] = ends_s
        return self.watched

    def end(self) -> None:
        self._stop_watching()
        for group, ends_s in self._ends_s.items():
            self._ends_s[group] = min(ends_s, self._clock.uptime_s())

    def left_s(self) -> dict[str, int]:
        """For how long each group will be flagged, if no more is heard."""
        now_s = self._clock.uptime_s()
        return {g: max(0, ends_s + _RECOVERY_S[g] - now_s) for g, ends_s in self._ends_s.items()}

    async def measure(self, interval: Interval) -> None:
        pass

    def report(self, interval: Interval, record: Record) -> None:
        """Releases recovered groups. Only here, so a record is flagged if any of it was tested."""
        if not self._ends_s:
            return
        self._time_out()
        recovered = [group for group, left_s in self.left_s().items() if not left_s]
        for group in recovered:
            del self._ends_s[group]
        if recovered:
            self._publish()

    def _time_out(self) -> None:
        if self.watched and self._clock.uptime_s() >= self._ends_s[group_of(self.watched)]:
            self._stop_watching()

    def _stop_watching(self) -> None:
        if self.watched:
            self.watched.listener = None
        self.watched, self.points = None, []

    def _note(self, level: float, saturated: bool) -> None:
        now_ms = self._clock.uptime_ms()
        if not self.points or now_ms - self.points[-1][0] >= _MIN_GAP_MS:
            self.points.append((now_ms, level, saturated))
            del self.points[:-_MAX_POINTS]

    def _publish(self) -> None:
        """Tells the sensors, and saves the state: a restart does not turn the gas off."""
        for sensor in self.sensors:
            sensor.under_test = group_of(sensor) in self._ends_s
        saved = {"v": 1, "groups": list(self._ends_s), "restarts": self._restarts}
        try:
            if self._ends_s:
                with open(_PATH, "w") as file:
                    file.write(json.dumps(saved))
            else:
                os.remove(_PATH)
        except OSError as error:
            print("maintenance: cannot save its state:", error)

    def _resume(self) -> None:
        try:
            with open(_PATH) as file:
                saved = json.load(file)
            self._restarts = saved["restarts"] + 1
            if saved["v"] == 1 and self._restarts <= _MAX_RESTARTS:
                self._ends_s = {g: TIME_OUT_S for g in _RECOVERY_S if g in saved["groups"]}
        except (OSError, ValueError, KeyError, TypeError):
            return
        self._publish()
