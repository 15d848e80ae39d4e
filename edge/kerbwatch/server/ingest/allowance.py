"""How much of something each station may use: a burst at once, and then a steady rate."""

import logging
import time

_WARNINGS_AT_ONCE = 10
_WARNINGS_PER_S = 1 / 60


class Allowance:
    """For one thread at a time. It lives in memory, so a restart refills it."""

    def __init__(self, burst: float, per_s: float) -> None:
        self._burst = burst
        self._per_s = per_s
        self._left: dict[str, tuple[float, float]] = {}  # how much, and as of when

    def spend(self, station: str, amount: float, now_s: float) -> bool:
        """False, and nothing is spent, unless that much is left."""
        left, then_s = self._left.get(station, (self._burst, now_s))
        left = min(self._burst, left + max(0, now_s - then_s) * self._per_s)
        enough = left >= amount
        self._left[station] = left - amount * enough, now_s
        return enough


class Complaints:
    """Warnings about stations, none of which can fill the log."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger
        self._allowance = Allowance(_WARNINGS_AT_ONCE, _WARNINGS_PER_S)
        self._unlogged: dict[str, int] = {}

    def warn(self, station: str, text: str) -> None:
        unlogged = self._unlogged.pop(station, 0)
        if self._allowance.spend(station, 1, time.monotonic()):
            more = f" (and {unlogged:,} more warnings)" if unlogged else ""
            self._logger.warning("%s: %s%s", station, text, more)
        else:
            self._unlogged[station] = unlogged + 1
