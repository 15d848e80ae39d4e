"""The BMP280 pressure sensor, with the trim of its data sheet's example."""

import struct

from simboard.clock import NEVER, clock
from simboard.kerb import Kerb
from simboard.wiring import I2cDevice, move

TYPE_CHECKING = False
if TYPE_CHECKING:
    from simboard.assembly import Board
    from simboard.devices import Mistakes, Section, World

CHANNELS = ("pressure_hpa",)
_ADDRESS = 0x76
_TRIM = (27504, 26435, -1000, 36477, -10685, 3024, 2855, 140, -7, 15500, -14600, 6000)
_RESET, _STATUS, _CONTROL, _RESULT = 0xE0, 0xF3, 0xF4, 0xF7
_SKIPPED = b"\x80\x00\x00"
_MEASURE_US = (4000, 6400, 8700, 13_300, 22_500, 43_200, 43_200, 43_200)
_NORMAL_MODE = 3


def _fine(raw: int) -> int:
    """Temperature in 1/5120 °C, by the integer method."""
    t1, t2, t3 = _TRIM[:3]
    return (((raw >> 3) - 2 * t1) * t2 >> 11) + ((((raw >> 4) - t1) ** 2 >> 12) * t3 >> 14)


def _pascals(raw: int, fine: int) -> float:
    p1, p2, p3, p4, p5, p6, p7, p8, p9 = _TRIM[3:]
    v = fine - 128_000
    offset = v * v * p6 + (v * p5 << 17) + (p4 << 35)
    span = ((1 << 47) + (v * v * p3 >> 8) + (v * p2 << 12)) * p1 >> 33
    p = ((1_048_576 - raw << 31) - offset) * 3125 // span
    return ((p + (p9 * (p >> 13) * (p >> 13) >> 25) + (p8 * p >> 19) >> 8) + (p7 << 4)) / 256


class Bmp280(I2cDevice):
    def __init__(self, kerb: Kerb) -> None:
        self._kerb = kerb
        self._pointer = 0
        self.power_on()

    def power_on(self) -> None:
        self._registers = registers = bytearray(256)
        registers[0x88:0xA0] = struct.pack("<HhhHhhhhhhhh", *_TRIM)
        registers[0xD0] = 0x58
        registers[_RESULT : _RESULT + 6] = _SKIPPED * 2
        self._done_at_us = NEVER

    def write(self, data: bytes) -> bool:
        if "pressure_hpa" not in self._kerb.air:
            return False
        if data:
            self._pointer = data[0]
        for at in range(0, len(data) - 1, 2):
            register, value = data[at], data[at + 1]
            if (register, value) == (_RESET, 0xB6):
                self.power_on()
            elif register in (_CONTROL, _CONTROL + 1):
                self._registers[register] = value
            if register == _CONTROL and value & 3:
                self._done_at_us = clock.now_us + _MEASURE_US[value >> 2 & 7]
        return True

    def read(self, count: int) -> "bytes | None":
        if "pressure_hpa" not in self._kerb.air:
            return None
        registers = self._registers
        if self._done_at_us <= clock.now_us:
            self._measure()
            if registers[_CONTROL] & 3 != _NORMAL_MODE:
                registers[_CONTROL] &= ~3
                self._done_at_us = NEVER
        registers[_STATUS] = 8 if clock.now_us < self._done_at_us < NEVER else 0
        return bytes(registers[self._pointer : self._pointer + count])

    def _measure(self) -> None:
        air, control = self._kerb.air, self._registers[_CONTROL]
        raw_t, raw_p = 519_888, 415_148
        for _ in range(3):  # both curves are nearly straight
            raw_t += round((air.get("temperature_c", 20.0) * 5120 - _fine(raw_t)) / 1.6)
        fine = _fine(raw_t)
        for _ in range(3):
            here = _pascals(raw_p, fine)
            slope = (_pascals(raw_p + 1000, fine) - here) / 1000
            raw_p += round((air["pressure_hpa"] * 100 - here) / slope)
        for at, raw, wanted in ((0, raw_p, control >> 2 & 7), (3, raw_t, control >> 5)):
            word = (min(max(raw, 0), 0xFFFFF) << 4).to_bytes(3, "big") if wanted else _SKIPPED
            self._registers[_RESULT + at : _RESULT + at + 3] = word


def settings(world: "World") -> "Section":
    return {"every_s": world.change_s}


def attach(board: "Board", _: "Section") -> None:
    board.i2c[_ADDRESS] = Bmp280(board.kerb)


MISTAKES: "Mistakes" = {
    "bmp280-address": ("The BMP280's SDO is high", lambda board: move(board.i2c, _ADDRESS, 0x77)),
}
