"""True time in the simulation, which passes only when the firmware works or waits."""

import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    import select
    from collections.abc import Callable

NEVER = 1 << 60
EPOCH_2000_S = 946_684_800
_MAX_REAL_WAIT_US = 200_000
_SPEED_CREDIT_US = 50_000  # real time lost to a stall is made up only this far


def real_us() -> int:
    return time.time_ns() // 1000


class Clock:
    """`now_us` is Unix time. It jumps over idle waits, but never past the wall clock."""

    def __init__(self) -> None:
        self.now_us = self.boot_us = 0
        self.before_idle: list[Callable[[], bool]] = []
        self.during_real_wait: list[Callable[[], None]] = []
        self._alarms: dict[Callable[[], None], int] = {}
        self._next_alarm_us = NEVER
        self._speed = 0.0
        self._lead_us = 0
        self._anchor_us = self._anchor_real_us = 0

    def start(self, now_us: int, speed: "float | None", paced: bool) -> None:
        self.now_us = self.boot_us = self._anchor_us = now_us
        self._speed = speed if speed and paced else 0.0
        self._anchor_real_us = real_us()
        # A world dated in the future runs in real time at once.
        self._lead_us = max(0, now_us - self._anchor_real_us) if paced else NEVER

    def alarm(self, due_us: int, action: "Callable[[], None]") -> None:
        """Runs `action` at exactly `due_us`, in place of any earlier time set for that object."""
        self._alarms[action] = due_us
        self._next_alarm_us = min(self._alarms.values())

    def spend(self, duration_us: int) -> None:
        """Moves time on while the processor is busy, and runs the alarms that fall due."""
        until_us = self.now_us + duration_us
        while self._next_alarm_us <= until_us:
            self._ring()
        self.now_us = until_us

    def sleep_until(self, until_us: int) -> None:
        while self.now_us < until_us:
            self.idle(until_us, None)

    def idle(self, until_us: int, host_streams: "select.poll | None") -> bool:
        """Moves towards `until_us`. True if it stopped for news from a real stream."""
        for await_answer in self.before_idle:
            if await_answer() and host_streams and host_streams.poll(0):
                return True
        until_us = min(until_us, self._next_alarm_us)
        early_us = self._early_us(until_us)
        news = False
        if early_us > 0:
            news = self._wait_really(early_us, host_streams)
            until_us -= int(max(0, self._early_us(until_us)) * max(1.0, self._speed))
        self.spend(max(0, until_us - self.now_us))
        return news

    def _early_us(self, until_us: int) -> int:
        """How much real time must pass before it may be `until_us`."""
        real = real_us()
        early_us = until_us - self._lead_us - real
        if self._speed:
            allowed = self._anchor_real_us + int((until_us - self._anchor_us) / self._speed)
            if allowed < real - _SPEED_CREDIT_US:
                self._anchor_us, self._anchor_real_us = until_us, real - _SPEED_CREDIT_US
            early_us = max(early_us, allowed - real)
        return early_us

    def _wait_really(self, duration_us: int, host_streams: "select.poll | None") -> bool:
        for action in self.during_real_wait:
            action()
        duration_ms = min(duration_us, _MAX_REAL_WAIT_US) // 1000 + 1
        if host_streams:
            return bool(host_streams.poll(duration_ms))
        time.sleep_ms(duration_ms)
        return False

    def _ring(self) -> None:
        due_us = self._next_alarm_us
        action = next(action for action, due in self._alarms.items() if due == due_us)
        del self._alarms[action]
        self._next_alarm_us = min(self._alarms.values()) if self._alarms else NEVER
        self.now_us = max(self.now_us, due_us)
        action()


clock = Clock()
