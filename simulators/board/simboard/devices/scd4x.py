"""The SCD4x CO₂ sensor in periodic measurement. It keeps its self-calibration settings unused."""

from simboard.clock import NEVER, clock
from simboard.devices._maths import Lag, Random, sensirion_word
from simboard.kerb import Kerb
from simboard.wiring import I2cDevice

TYPE_CHECKING = False
if TYPE_CHECKING:
    from simboard.assembly import Board
    from simboard.devices import Mistakes, Section, World

CHANNELS = ("co2_ppm",)
PRACTICE_AIR = {"co2_ppm": 470.0}
_ADDRESS = 0x62
_START, _STOP, _READ, _DATA_READY, _SERIAL_NUMBER = 0x21B1, 0x3F86, 0xEC05, 0xE4B8, 0x3682
_PRESSURE, _ALTITUDE, _SELF_CALIBRATION, _TARGET = 0xE000, 0x2427, 0x2416, 0x243A
_WHILE_MEASURING = (_STOP, _READ, _DATA_READY, _PRESSURE)
_POWER_UP_US, _COMMAND_US, _STOP_US, _PERIOD_US = 30_000, 1000, 500_000, 5_000_000
_T90_S = 138  # the data sheet gives 60 s to reach 63 %
_NOISE_SIGMA_PPM = 5  # assumed, from a repeatability of ±10 ppm
_CEILING_PPM = 40_000
_SEA_LEVEL_HPA = 1013.25


class Scd4x(I2cDevice):
    """A command that it cannot take, or whose checksum is wrong, is not acknowledged (assumed)."""

    def __init__(self, kerb: Kerb, ideal: bool) -> None:
        self._kerb = kerb
        self._ppm = Lag(0 if ideal else _T90_S)
        self._random = None if ideal else Random(clock.now_us // 1_000_000 + 3)
        kerb.on_change.append(lambda: self._ppm.step(kerb.air.get("co2_ppm"), clock.now_us))
        self.power_on()

    def power_on(self) -> None:
        self.settings = {_ALTITUDE: 0, _SELF_CALIBRATION: 1, _TARGET: 400}
        self._assumed_hpa = _SEA_LEVEL_HPA
        self._result_at_us = NEVER  # so it is idle
        self._busy_until_us = clock.now_us + _POWER_UP_US
        self._reply = b""

    def start(self) -> None:
        self._result_at_us = clock.now_us + _PERIOD_US

    def write(self, data: bytes) -> bool:
        if not self._listening():
            return False
        if not data:
            return True
        command, argument = int.from_bytes(data[:2], "big"), data[2:]
        if self._result_at_us != NEVER and command not in _WHILE_MEASURING:
            return False
        self._reply, self._busy_until_us = b"", clock.now_us + _COMMAND_US
        return self._set(command, argument) if argument else self._obey(command)

    def read(self, count: int) -> "bytes | None":
        if not (self._reply and self._listening()):
            return None
        reply, self._reply = self._reply, b""
        return (reply + b"\xff" * count)[:count]

    def _listening(self) -> bool:
        return "co2_ppm" in self._kerb.air and clock.now_us >= self._busy_until_us

    def _set(self, command: int, argument: bytes) -> bool:
        value = int.from_bytes(argument[:2], "big")
        if argument != sensirion_word(value):
            return False
        if command == _PRESSURE and 700 <= value <= 1200:
            self._assumed_hpa = value
        elif command not in self.settings:
            return False
        elif command == _ALTITUDE:  # by the standard atmosphere
            self._assumed_hpa = _SEA_LEVEL_HPA * (1 - value / 44_330) ** 5.255
        self.settings[command] = value
        return True

    def _obey(self, command: int) -> bool:
        ready = self._result_at_us <= clock.now_us
        if command == _START:
            self.start()
        elif command == _STOP and self._result_at_us != NEVER:
            self._result_at_us, self._busy_until_us = NEVER, clock.now_us + _STOP_US
        elif command == _DATA_READY:
            self._reply = sensirion_word(0x8006 if ready else 0x8000)
        elif command == _SERIAL_NUMBER:  # the data sheet's example
            self._reply = sensirion_word(0xF896) + sensirion_word(0x9F07) + sensirion_word(0x3BBE)
        elif command != _READ:
            return False
        elif ready:  # or else the read that follows is not acknowledged
            late_us = (clock.now_us - self._result_at_us) % _PERIOD_US
            self._result_at_us = clock.now_us + _PERIOD_US - late_us
            self._reply = self._result()
        return True

    def _result(self) -> bytes:
        """Measures the air as it is when the result is read, which is up to 5 s too new."""
        air, ppm = self._kerb.air, self._ppm.level(clock.now_us) or 0.0
        if self._random:  # an ideal part's values have been compensated already
            ppm *= air.get("pressure_hpa", _SEA_LEVEL_HPA) / self._assumed_hpa
            ppm += _NOISE_SIGMA_PPM * self._random.normal()
        temperature = (air.get("temperature_c", 20.0) + 45) / 175 * 65535
        humidity = air.get("humidity_percent", 50.0) / 100 * 65535
        return b"".join(map(sensirion_word, (min(ppm, _CEILING_PPM), temperature, humidity)))


def settings(world: "World") -> "Section":
    section = {"every_s": world.change_s, "warm_up_s": 0}
    return section if "pressure_hpa" in world.channels else section | {"altitude_m": 0}


def attach(board: "Board", _: "Section") -> None:
    board.i2c[_ADDRESS] = sensor = Scd4x(board.kerb, board.ideal)
    if board.was_reset:
        sensor.start()


MISTAKES: "Mistakes" = {
    "scd4x-missing": ("The SCD4x is not plugged in", lambda board: board.i2c.pop(_ADDRESS)),
}
