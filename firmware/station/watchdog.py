"""Feeds the hardware watchdog only while every task is on time."""

import asyncio

TYPE_CHECKING = False
if TYPE_CHECKING:
    from slots import Slots
    from station.clock import Clock

_FEED_EVERY_S = 30
_SLACK_S = 90  # Another task may block for a while.


class Watchdog:
    def __init__(self, slots: "Slots", clock: "Clock") -> None:
        self._slots = slots
        self._clock = clock
        self._due_s: dict[str, int] = {}

    def expect(self, task: str, within_s: int) -> None:
        """Sets a deadline by which the task must call this again, or `cancel`."""
        self._due_s[task] = self._clock.uptime_s() + within_s + _SLACK_S

    def cancel(self, task: str) -> None:
        self._due_s.pop(task, None)

    async def run(self) -> None:
        while True:
            now_s = self._clock.uptime_s()
            late = [task for task, due_s in self._due_s.items() if now_s > due_s]
            if late:
                self._slots.leave_word("stalled: " + ", ".join(sorted(late)))
                return
            self._slots.feed_watchdog()
            await asyncio.sleep(_FEED_EVERY_S)
