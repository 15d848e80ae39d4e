"""What is wired to which pins. A bus opened on other pins finds nothing there."""

from simboard.clock import clock

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any


class I2cDevice:
    def power_on(self) -> None:
        """Its supply comes back after being switched off."""

    def write(self, data: bytes) -> bool:
        """Takes one transfer. False if the part does not acknowledge its address."""
        raise NotImplementedError

    def read(self, count: int) -> "bytes | None":
        """Gives one transfer, or None if the part does not acknowledge its address."""
        raise NotImplementedError


class SerialDevice:
    baud = 9600

    def receive(self, data: bytes, end_us: int, reply: "Callable[[bytes, int], None]") -> None:
        """Takes bytes whose last bit arrives at `end_us`; may call `reply(data, start_us)`."""
        raise NotImplementedError


class AudioDevice:
    def fill(self, buffer: memoryview, first_sample: int, rate_hz: int, bits: int) -> None:
        """Fills `buffer` with little-endian samples, counted from when the clock started."""
        raise NotImplementedError


i2c: dict[tuple[int, int], dict[int, I2cDevice]] = {}  # by (SDA, SCL), then address
serial: dict[tuple[int, int], list[SerialDevice]] = {}  # by the board's (TX, RX)
audio: dict[tuple[int, int, int], AudioDevice] = {}  # by (SCK, WS, SD)
levels: dict[int, int] = {}  # of the pins that are driven
watchers: "dict[int, Callable[[int], None]]" = {}  # told when a driven pin changes


def move(wires: "dict[Any, Any]", old: object, new: object) -> None:
    """Moves whatever is at those pins, or that address, to others."""
    if old in wires:
        wires[new] = wires.pop(old)


def swap(wires: "dict[Any, Any]", pins: tuple[int, int]) -> None:
    move(wires, pins, (pins[1], pins[0]))


class I2cTrouble:
    """What is wrong with the bus. A reset of the board cures only the controller."""

    def __init__(self) -> None:
        self.sda_held_for_clocks = 0  # by a part in mid-byte; above 9, by one that has locked up
        self.scl_held = False
        self.shorted_gpio: int | None = None  # to ground, which nothing cures
        self.controller_hung = False
        self.deaf: set[int] = set()  # addresses of parts that have locked up quietly
        self.unpowered = False

    def holds_low(self, gpio: int, sda: int, scl: int) -> bool:
        held = self.sda_held_for_clocks if gpio == sda else gpio == scl and self.scl_held
        return bool(held) or gpio == self.shorted_gpio

    def clock(self, level: int) -> None:
        if level and 0 < self.sda_held_for_clocks <= 9:
            self.sda_held_for_clocks -= 1

    def switch(self, level: int) -> None:
        self.unpowered = not level
        if level:
            self.sda_held_for_clocks, self.scl_held = 0, False
            self.deaf.clear()
            for devices in i2c.values():
                for device in devices.values():
                    device.power_on()


i2c_trouble = I2cTrouble()


class Pollable:
    """A simulated stream that `select.poll`, and so asyncio, can wait for."""

    def readable_at_us(self) -> int:
        raise NotImplementedError

    def writable_at_us(self) -> int:
        return clock.now_us
