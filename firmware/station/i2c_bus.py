"""The I2C bus, and three ways to free it: clock pulses, a new controller, and cutting the power."""

import errno
import time

from machine import I2C, Pin

from station.faults import SCL_STUCK, SDA_STUCK, BusFault

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import TypeVar

    from station.drivers import Section

    T = TypeVar("T")

_CLOCKS_PER_BYTE = 9
_HALF_CLOCK_US = 10
_OFF_MS = 150  # Blocks, but the microphone's buffer outlasts it.
_START_UP_MS = 10
_SILENCES_BEFORE_POWER_CUT = 5
_MIN_PAUSE_MS = 60_000
_MAX_PAUSE_MS = 3_600_000


class I2cBus:
    def __init__(self, config: "Section") -> None:
        self.recoveries = 0
        self._config = config
        self._power = Pin(config["power"], Pin.OUT, value=1)
        self._sda, self._scl = Pin(config["sda"]), Pin(config["scl"])
        self._silences: dict[int, int] = {}
        self._power_cut_at = time.ticks_ms()
        self._pause_ms = 0
        self._free()  # A reset in mid-transfer leaves a part waiting to finish its byte.

    def scan(self) -> list[int]:
        self._require_free_lines()
        return list(self._i2c.scan())

    def scan_crossed(self) -> list[int]:
        """Scans with SDA and SCL swapped. Both are open drain, so that does no harm."""
        try:
            return list(I2C(0, sda=self._scl, scl=self._sda, freq=self._config["hz"]).scan())
        finally:
            self._free()

    def writeto(self, address: int, data: bytes) -> None:
        self._transfer(address, lambda: self._i2c.writeto(address, data))

    def readfrom(self, address: int, count: int) -> bytes:
        return self._transfer(address, lambda: self._i2c.readfrom(address, count))

    def writeto_mem(self, address: int, register: int, data: bytes) -> None:
        self._transfer(address, lambda: self._i2c.writeto_mem(address, register, data))

    def readfrom_mem(self, address: int, register: int, count: int) -> bytes:
        return self._transfer(address, lambda: self._i2c.readfrom_mem(address, register, count))

    def _transfer(self, address: int, action: "Callable[[], T]") -> "T":
        self._require_free_lines()
        try:
            result = action()
        except OSError as error:
            silences = self._silences[address] = self._silences.get(address, 0) + 1
            if silences >= _SILENCES_BEFORE_POWER_CUT:
                self._cut_power()
            if error.errno != errno.ENODEV:  # Not just a missing part: the controller may hang.
                self.recoveries += 1
                self._free()
            raise
        self._silences[address] = 0
        return result

    def _require_free_lines(self) -> None:
        """Frees a stuck line, or raises. A transfer would block until its timeout."""
        if self._stuck():
            self.recoveries += 1
            self._free()
            if self._stuck():
                self._cut_power()
            if cause := self._stuck():
                raise BusFault(cause)

    def _stuck(self) -> str | None:
        if not self._scl.value():
            return SCL_STUCK
        return None if self._sda.value() else SDA_STUCK

    def _free(self) -> None:
        """Clocks until SDA is let go, sends START and STOP, and starts the controller anew."""
        sda, scl = self._sda, self._scl
        for line in (sda, scl):
            line.init(Pin.OPEN_DRAIN, Pin.PULL_UP, value=1)
        for _ in range(_CLOCKS_PER_BYTE):
            if not sda.value():
                _pulse(scl)
        _pulse(sda)
        self._i2c = I2C(0, sda=sda, scl=scl, freq=self._config["hz"])

    def _cut_power(self) -> None:
        """Switches the parts off and on. It backs off, since working parts lose a sample to it."""
        since_ms = time.ticks_diff(time.ticks_ms(), self._power_cut_at)
        if 0 <= since_ms < self._pause_ms:
            return
        again = 0 <= since_ms < 2 * self._pause_ms
        self._pause_ms = min(2 * self._pause_ms, _MAX_PAUSE_MS) if again else _MIN_PAUSE_MS
        self._power_cut_at = time.ticks_ms()
        self.recoveries += 1
        for line in (self._sda, self._scl):  # Or the parts would live on through their inputs.
            line.init(Pin.OPEN_DRAIN, value=0)
        self._power.value(0)
        time.sleep_ms(_OFF_MS)
        self._power.value(1)
        time.sleep_ms(_START_UP_MS)
        self._free()


def _pulse(line: Pin) -> None:
    for level in (0, 1):
        line.value(level)
        time.sleep_us(_HALF_CLOCK_US)
