"""Sets the clock from the DS3231, a time server and the edge, and trusts none of them alone."""

import asyncio
import time

from station.clock import STEP_MS

TYPE_CHECKING = False
if TYPE_CHECKING:
    from station.clock import Clock
    from station.drivers import Section
    from station.drivers.ds3231 import DS3231
    from station.log.flash_log import FlashLog
    from station.watchdog import Watchdog

_HOUR_S = 3600
_AGAIN_S = 60
_READING_LIFE_S = 3 * _HOUR_S
_YEAR_S = 31_556_952
_YEAR_2100_S = 4_102_444_800
_TICK_POLL_MS = 20
_RTC_TOLERANCE_MS = 500
_CRYSTAL_S_PER_MS = 10  # The processor's crystal drifts by less than 1 ms in this time.


class Timekeeper:
    def __init__(self, clock: "Clock", rtc: "DS3231", config: "Section", log: "FlashLog") -> None:
        self.clock = clock
        self.source = "none"
        self.rtc_state = "unknown"
        self._rtc = rtc
        self._log = log
        self._earliest_s: int = (config["earliest_year"] - 1970) * _YEAR_S - 86_400
        self._set_at_s = 0
        # By source: the Unix ms of this boot that its answer implies, and the uptime of the answer.
        self._readings: dict[str, tuple[int, int]] = {}

    async def run(self, watchdog: "Watchdog") -> None:
        while True:
            pause_s = _HOUR_S if self.clock.dated() else _AGAIN_S
            watchdog.expect("clock", pause_s)
            await asyncio.sleep(pause_s)
            await self.consult_rtc()

    def settled(self) -> bool:
        return self.clock.dated() and not self.disputed()

    def disputed(self) -> bool:
        return len(self._agreeing(self.clock.boot_unix_ms)) < len(self._fresh())

    def agrees_with(self, source: str) -> bool:
        return source in self._agreeing(self.clock.boot_unix_ms)

    async def offer(self, source: str, unix_ms: int) -> None:
        """Takes a time from `ntp` or `edge`. A step needs a majority, or the same time twice."""
        boot_ms = self._implied_boot_ms(unix_ms)
        if boot_ms is None:
            return
        now_s = self.clock.uptime_s()
        insists = source in self._agreeing(boot_ms)
        self._readings[source] = boot_ms, now_s
        if self.clock.dated() and abs(boot_ms - self.clock.boot_unix_ms) > STEP_MS:
            ours, theirs = self._agreeing(self.clock.boot_unix_ms), self._agreeing(boot_ms)
            wins_tie = insists and (source == "edge" or "edge" not in ours)
            if len(theirs) + wins_tie <= max(1, len(ours)):
                return
        await self._take(source, boot_ms)

    async def force(self, unix_ms: int, source: str) -> bool:
        """Sets the clock, and forgets the other sources. False if the time is impossible."""
        boot_ms = self._implied_boot_ms(unix_ms)
        if boot_ms is None:
            return False
        self._readings = {source: (boot_ms, self.clock.uptime_s())}
        await self._take(source, boot_ms)
        return True

    async def consult_rtc(self) -> None:
        """Sets the DS3231, or follows it if there is no better source and it has not jumped."""
        try:
            boot_ms = await self._read_rtc()
            self.rtc_state = "lost_time" if boot_ms is None else "ok"
            now_s = self.clock.uptime_s()
            off_ms = _YEAR_S if boot_ms is None else abs(boot_ms - self.clock.boot_unix_ms)
            drift_ms = STEP_MS + (now_s - self._set_at_s) // _CRYSTAL_S_PER_MS
            if any(name != "rtc" for name in self._agreeing(self.clock.boot_unix_ms)):
                if off_ms > _RTC_TOLERANCE_MS:
                    await self._write_rtc()
            elif boot_ms is not None and (not self.clock.dated() or off_ms <= drift_ms):
                self._readings["rtc"] = boot_ms, now_s
                self._set("rtc", boot_ms)
            elif self.clock.dated():
                await self._write_rtc()
        except OSError as error:
            if self.rtc_state != "no_answer":
                print("clock: no answer from the DS3231:", error)
            self.rtc_state = "no_answer"

    async def _take(self, source: str, boot_ms: int) -> None:
        stepped = abs(boot_ms - self.clock.boot_unix_ms) > STEP_MS
        self._set(source, boot_ms)
        if stepped:
            self._readings.pop("rtc", None)  # Once we have set it, it only repeats us.
            await self.consult_rtc()

    def _set(self, source: str, boot_ms: int) -> None:
        if self.clock.gave_undated and not self.clock.dated():
            self._log.date_this_boot((boot_ms + 500) // 1000)
        self.clock.boot_unix_ms = boot_ms
        self.source, self._set_at_s = source, self.clock.uptime_s()

    def _implied_boot_ms(self, unix_ms: int) -> int | None:
        if not self._earliest_s <= unix_ms // 1000 < _YEAR_2100_S:
            return None
        return unix_ms - self.clock.uptime_ms()

    def _fresh(self) -> dict[str, int]:
        oldest_s = self.clock.uptime_s() - _READING_LIFE_S
        return {name: ms for name, (ms, at_s) in self._readings.items() if at_s >= oldest_s}

    def _agreeing(self, boot_ms: int) -> list[str]:
        return [name for name, ms in self._fresh().items() if abs(ms - boot_ms) <= STEP_MS]

    async def _read_rtc(self, tries: int = 3) -> int | None:
        """Returns the Unix ms of this boot by the chip, from the moment that its seconds change."""
        first = self._rtc.unix_seconds()
        if first is None:
            return None
        for _ in range(1100 // _TICK_POLL_MS):
            before = time.ticks_ms()
            await asyncio.sleep_ms(_TICK_POLL_MS)
            seconds = self._rtc.unix_seconds()
            late_ms = time.ticks_diff(time.ticks_ms(), before)
            if tries and late_ms > _RTC_TOLERANCE_MS:
                return await self._read_rtc(tries - 1)  # Another task hid the moment.
            if seconds != first:
                return (
                    self._implied_boot_ms(seconds * 1000 + late_ms)
                    if seconds == first + 1
                    else None
                )
        return None

    async def _write_rtc(self) -> None:
        """Sets the chip as our second begins, since writing restarts its second."""
        await asyncio.sleep_ms(1000 - self.clock.now_ms() % 1000)
        self._rtc.set((self.clock.now_ms() + 500) // 1000)
        self.rtc_state = "ok"
