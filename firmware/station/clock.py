"""Wall time, kept as whole seconds plus ticks, and the intervals that records cover."""

import asyncio
import time

STEP_MS = 2000  # A smaller correction is taken up quietly between two records.
_GRACE_MS = 5000


class Interval:
    """A record's span. It runs on ticks, so setting the clock cannot stretch it."""

    def __init__(self, start: int, seconds: int, dated: bool, elapsed_ms: int, up_s: int) -> None:
        self.start = start
        self.seconds = seconds
        self.ms = seconds * 1000
        self.dated = dated
        self.uptime_s = up_s
        self._began = time.ticks_add(time.ticks_ms(), -elapsed_ms)

    def elapsed_ms(self) -> int:
        return time.ticks_diff(time.ticks_ms(), self._began)

    async def wait_until(self, elapsed_ms: int) -> None:
        await asyncio.sleep_ms(max(0, elapsed_ms - self.elapsed_ms()))


class Clock:
    """Unix time once it has been set, and until then the time since boot.

    It must be read within each half wrap of the ticks (6 days).
    """

    def __init__(self) -> None:
        self.boot_unix_ms = 0  # Setting the clock is setting this.
        self.gave_undated = False
        self._uptime_s = 0
        self._at = time.ticks_ms()

    def dated(self) -> bool:
        return self.boot_unix_ms != 0

    def uptime_s(self) -> int:
        whole = time.ticks_diff(time.ticks_ms(), self._at) // 1000
        self._uptime_s += whole
        self._at = time.ticks_add(self._at, whole * 1000)
        return self._uptime_s

    def uptime_ms(self) -> int:
        return self.uptime_s() * 1000 + time.ticks_diff(time.ticks_ms(), self._at)

    def now_ms(self) -> int:
        return self.boot_unix_ms + self.uptime_ms()

    def unix_s(self) -> int | None:
        return self.now_ms() // 1000 if self.dated() else None

    def first_interval(self, record_s: int) -> Interval:
        """Starts an interval that ends at a multiple of `record_s`, whole if little is missed."""
        now, ms = divmod(self.now_ms(), 1000)
        into = now % record_s
        if into * 1000 + ms <= min(_GRACE_MS, record_s * 250):
            return self._interval(now - into, record_s)
        if (record_s - into) * 1000 <= _GRACE_MS:
            return self._interval(now - into + record_s, record_s)
        return self._interval(now, record_s - into)

    def interval_after(self, ended: Interval, record_s: int) -> Interval:
        if self.stepped_during(ended):
            return self.first_interval(record_s)
        return self._interval(ended.start + ended.seconds, record_s)

    def stepped_during(self, interval: Interval) -> bool:
        return abs(self._ms_since(interval.start) - interval.elapsed_ms()) > STEP_MS

    def _ms_since(self, start: int) -> int:
        return self.now_ms() - start * 1000

    def _interval(self, start: int, seconds: int) -> Interval:
        self.gave_undated = self.gave_undated or not self.dated()
        return Interval(start, seconds, self.dated(), self._ms_since(start), self.uptime_s())
