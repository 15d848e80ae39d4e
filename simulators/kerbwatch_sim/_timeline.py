"""Cuts a world's frames into periods of power, and keeps them until the board has run them."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise
from typing import NamedTuple

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.vehicles import LABELS
from kerbwatch_sim.world import Frame

# The station dates a pass to some tens of milliseconds; after a period there is no next record.
_LAST_PASS_MARGIN_S = 0.2


class Step(NamedTuple):
    frame: Frame
    ends_period: bool

    @property
    def end_s(self) -> int:
        return self.frame.start + self.frame.seconds


def steps(station: str, frames: Iterable[Frame], record_s: int) -> Iterator[Step]:
    """Checks the frames, and pads a period that ends in mid-record with an empty frame."""
    for frame, following in pairwise(chain(frames, [None])):
        assert frame is not None
        end_s = frame.start + frame.seconds
        next_s = following.start if following else math.inf
        if problem := _problem(frame, next_s):
            raise KerbwatchError(f"{station}: the frame at Unix time {frame.start} {problem}")
        padded_s = int(min(end_s + -end_s % record_s, next_s))
        latest_s = frame.seconds - (0 if end_s == next_s else _LAST_PASS_MARGIN_S)
        passes = frame.passes and tuple(
            one._replace(offset_s=latest_s) if one.offset_s > latest_s else one
            for one in sorted(frame.passes, key=lambda one: one.offset_s)
        )
        air = {name: value for name, value in frame.air.items() if math.isfinite(value)}
        tidy = replace(frame, air=air, passes=passes)
        yield Step(tidy, ends_period=end_s == padded_s != next_s)
        if padded_s > end_s:
            yield Step(Frame(end_s, padded_s - end_s, {}, None), ends_period=padded_s != next_s)


def _problem(frame: Frame, next_s: float) -> str | None:
    if frame.seconds <= 0:
        return "has no length"
    if frame.start + frame.seconds > next_s:
        return "does not end before the next one starts"
    if not 946_684_800 <= frame.start < 4_102_444_800:
        return "is outside 2000 to 2099, the years that the station's clock can show"
    for one in frame.passes or ():
        if not 0 <= one.offset_s <= frame.seconds or one.label not in LABELS:
            return f"has an impossible pass: {one}"
    return None


class Timeline:
    """Keeps frames that were sent ahead of the board, since a reset needs them again."""

    def __init__(self, source: Iterator[Step]) -> None:
        self._source = source
        self._pending: deque[Step] = deque()

    def forget_before(self, time_s: float) -> None:
        while self._pending and self._pending[0].end_s <= time_s:
            self._pending.popleft()

    def period_from(self, time_s: float) -> Iterator[Step]:
        """The rest of the period that holds that time, or else the next period."""
        self.forget_before(time_s)
        for step in chain(list(self._pending), self._fresh(time_s)):
            yield step
            if step.ends_period:
                return

    def _fresh(self, time_s: float) -> Iterator[Step]:
        for step in self._source:
            if step.end_s > time_s:
                self._pending.append(step)
                yield step
