"""When a noisy, lagging signal has come to rest, and at what level."""

import math
from bisect import bisect_right
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

_LEAST_SAMPLES = 3  # in each half
_SHARE_OF_LEVEL = 0.005
_LONGER_HALVES = (1, 2, 4)  # A noisy or seldom sampled sensor needs a longer mean.


class Plateau(NamedTuple):
    level: float
    noise: float  # of one sample
    from_s: float


class Trace:
    """Stable is: two stretches, one after the other, whose means agree.

    Only the later one gives the level, so the tail of the sensor's response hardly enters it.
    """

    def __init__(self, began_s: float, half_s: float, tolerance: float, relative: bool) -> None:
        self.times_s: list[float] = []
        self.levels: list[float] = []
        self._began_s = began_s
        self._half_s = half_s
        self._tolerance = tolerance
        self._relative = relative

    def add(self, at_s: float, level: float) -> None:
        self.times_s.append(at_s)
        self.levels.append(level)

    def between(self, from_s: float, until_s: float = math.inf) -> list[float]:
        return self.levels[bisect_right(self.times_s, from_s) : bisect_right(self.times_s, until_s)]

    def plateau(self) -> Plateau | None:
        now_s = self.times_s[-1] if self.times_s else self._began_s
        for half_s in (times * self._half_s for times in _LONGER_HALVES):
            if now_s - 2 * half_s < self._began_s:
                break
            earlier = self.between(now_s - 2 * half_s, now_s - half_s)
            later = self.between(now_s - half_s)
            if min(len(earlier), len(later)) < _LEAST_SAMPLES:
                continue
            level, noise = fmean(later), _noise(earlier + later)
            tolerance = max(self._tolerance, self._relative * _SHARE_OF_LEVEL * abs(level))
            error = noise / math.sqrt(len(later))
            if error > tolerance:
                continue
            # Quarters too: a hump, as when gas runs out, has equal halves.
            middle = len(later) // 2
            halves_agree = abs(level - fmean(earlier)) <= max(tolerance, 3 * error)
            bend = abs(fmean(later[:middle]) - fmean(later[middle:]))
            steady = halves_agree and bend <= max(tolerance, 4 * error)
            return Plateau(level, noise, now_s - half_s) if steady else None
        return None


def _noise(levels: list[float]) -> float:
    """From successive differences, which a slow trend does not inflate."""
    return math.sqrt(fmean((after - before) ** 2 for before, after in pairwise(levels)) / 2)
