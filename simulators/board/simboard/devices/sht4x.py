"""The SHT4x temperature and humidity sensor. Its heater commands measure without heating."""

from simboard.clock import clock
from simboard.devices._maths import sensirion_word
from simboard.kerb import Kerb
from simboard.wiring import I2cDevice

TYPE_CHECKING = False
if TYPE_CHECKING:
    from simboard.assembly import Board
    from simboard.devices import Mistakes, Section, World

CHANNELS = ("temperature_c", "humidity_percent")
_ADDRESS = 0x44
_SERIAL_NUMBER, _RESET = 0x89, 0x94
_BUSY_US = {
    0xFD: 8300,
    0xF6: 4500,
    0xE0: 1700,
    0x39: 1_100_000,
    0x2F: 1_100_000,
    0x1E: 1_100_000,
    0x32: 110_000,
    0x24: 110_000,
    0x15: 110_000,
    _SERIAL_NUMBER: 1000,
    _RESET: 1000,
}


def _word(value: "float | None", lowest: int, span: int) -> bytes:
    """What the world does not give fails its checksum."""
    return bytes(3) if value is None else sensirion_word((value - lowest) / span * 65535)


class Sht4x(I2cDevice):
    def __init__(self, kerb: Kerb) -> None:
        self._kerb = kerb
        self.power_on()

    def power_on(self) -> None:
        self._busy_until_us = 0
        self._reply = b""

    def write(self, data: bytes) -> bool:
        air = self._kerb.air
        present = "temperature_c" in air or "humidity_percent" in air
        if not present or clock.now_us < self._busy_until_us:
            return False
        if not data:
            return True
        if data[0] not in _BUSY_US:
            return False
        self._busy_until_us = clock.now_us + _BUSY_US[data[0]]
        if data[0] == _RESET:
            self._reply = b""
        elif data[0] == _SERIAL_NUMBER:
            self._reply = sensirion_word(0x1234) + sensirion_word(0xBEEF)
        else:
            self._reply = _word(air.get("temperature_c"), -45, 175)
            self._reply += _word(air.get("humidity_percent"), -6, 125)
        return True

    def read(self, count: int) -> "bytes | None":
        if not self._reply or clock.now_us < self._busy_until_us:
            return None
        reply, self._reply = self._reply, b""
        return (reply + b"\xff" * count)[:count]


def settings(world: "World") -> "Section":
    return {"every_s": world.change_s}


def attach(board: "Board", _: "Section") -> None:
    board.i2c[_ADDRESS] = Sht4x(board.kerb)


MISTAKES: "Mistakes" = {
    "sht4x-missing": ("The SHT4x is not plugged in", lambda board: board.i2c.pop(_ADDRESS)),
}
