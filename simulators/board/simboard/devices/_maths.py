"""Helpers that several parts share."""

import math


class Random:
    """A part's own seeded random numbers, so that the firmware's `random` is left alone."""

    def __init__(self, seed: int) -> None:
        self._state = seed * 2_654_435_761 % 2_147_483_646 + 1

    def uniform(self) -> float:
        self._state = self._state * 48_271 % 2_147_483_647
        return self._state / 2_147_483_647

    def normal(self) -> float:
        return math.sqrt(-2 * math.log(self.uniform())) * math.cos(2 * math.pi * self.uniform())


def at_temperature(table: tuple[float, ...], celsius: float) -> float:
    """Interpolates a table that starts at -30 °C in steps of 10, holding its end values."""
    position = min(max((celsius + 30) / 10, 0), len(table) - 1)
    below = min(int(position), len(table) - 2)
    return table[below] + (table[below + 1] - table[below]) * (position - below)


def sensirion_word(value: float) -> bytes:
    """Encodes a value as Sensirion's I2C parts do: 16 bits, and then their CRC-8."""
    word = remainder = min(max(round(value), 0), 0xFFFF)
    remainder ^= 0xFF00
    for _ in range(16):
        remainder = remainder << 1 ^ (0x13100 if remainder & 0x8000 else 0)
    return bytes((word >> 8, word & 0xFF, remainder >> 8))


class Lag:
    """A first-order response to a level that changes in steps."""

    def __init__(self, t90_s: float) -> None:
        self._tau_us = t90_s * 1_000_000 / math.log(10)
        self._target: float | None = None
        self._gap = 0.0
        self._since_us = 0

    def step(self, target: "float | None", at_us: int) -> None:
        level = self.level(at_us)
        self._gap = 0.0 if level is None or target is None else level - target
        self._target, self._since_us = target, at_us

    def level(self, at_us: int) -> "float | None":
        if self._target is None or not self._tau_us:
            return self._target
        return self._target + self._gap * math.exp((self._since_us - at_us) / self._tau_us)
