"""The ADS1115 converter. Its comparator pin is not wired."""

from simboard.clock import NEVER, clock
from simboard.wiring import I2cDevice

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_RESULT, _CONFIG = 0, 1
_START, _SINGLE_SHOT = 0x8000, 0x0100
_FULL_SCALE_MV = (6144, 4096, 2048, 1024, 512, 256, 256, 256)
_SAMPLES_PER_S = (8, 16, 32, 64, 128, 250, 475, 860)
_DIFFERENCES = ((0, 1), (0, 3), (1, 3), (2, 3))
_SLOW_SECOND_US = 1_080_000  # its oscillator may be 10 % out; this one is 8 % slow
_WAKE_US = 25


class Ads1115(I2cDevice):
    def __init__(self) -> None:
        self.inputs_mv: list[Callable[[], float]] = [lambda: 0.0] * 4
        self.power_on()

    def unplug(self, *inputs: int) -> None:
        for number in inputs:
            self.inputs_mv[number] = lambda: 0.0

    def power_on(self) -> None:
        self._registers = [0, 0x0583, 0x8000, 0x7FFF]
        self._pointer = _RESULT
        self._done_at_us = NEVER
        self._converting_with = 0

    def write(self, data: bytes) -> bool:
        self._catch_up()
        if data:
            self._pointer = data[0] & 3
        if len(data) >= 3 and self._pointer != _RESULT:
            word = data[1] << 8 | data[2]
            self._registers[self._pointer] = word & ~_START if self._pointer == _CONFIG else word
            starts = self._pointer == _CONFIG and (word & _START or not word & _SINGLE_SHOT)
            if starts and self._done_at_us == NEVER:
                self._convert_from(clock.now_us + _WAKE_US)
        return True

    def read(self, count: int) -> bytes:
        self._catch_up()
        word = self._registers[self._pointer]
        if self._pointer == _CONFIG and self._done_at_us == NEVER:
            word |= _START
        return (bytes((word >> 8, word & 0xFF)) + b"\xff" * count)[:count]

    def _convert_from(self, start_us: int) -> None:
        self._converting_with = config = self._registers[_CONFIG]
        self._done_at_us = start_us + _SLOW_SECOND_US // _SAMPLES_PER_S[config >> 5 & 7]

    def _catch_up(self) -> None:
        while self._done_at_us <= clock.now_us:
            self._registers[_RESULT] = self._code(self._converting_with) & 0xFFFF
            if self._registers[_CONFIG] & _SINGLE_SHOT:
                self._done_at_us = NEVER
            else:  # of a long unread run of conversions, only the last matters
                self._convert_from(max(self._done_at_us, clock.now_us - 140_000))

    def _code(self, config: int) -> int:
        mux = config >> 12 & 7
        if mux >= 4:
            millivolts = self.inputs_mv[mux - 4]()
        else:
            plus, minus = _DIFFERENCES[mux]
            millivolts = self.inputs_mv[plus]() - self.inputs_mv[minus]()
        code = round(millivolts * 32768 / _FULL_SCALE_MV[config >> 9 & 7])
        return min(max(code, -32768), 32767)
