"""Flags that need the records before: a stuck value, and a spike.

Both judge the station's own values, so no calibration at the edge changes them.
"""

from collections import deque
from collections.abc import Iterable

from kerbwatch.core.quantities import CHANNELS
from kerbwatch.core.records import Record

STUCK_AFTER_S = 3 * 3600
STUCK_AFTER_REPEATS = 5
SPIKE_WINDOW_RECORDS = 10
SPIKE_TIMES_SPREAD = 5
MIN_SPIKE = {name: each.min_spike for name, each in CHANNELS.items() if each.min_spike}
_WATCHED = tuple(MIN_SPIKE)
_MIN_JUMPS = tuple(MIN_SPIKE.values())


def _may_rest(name: str, value: float) -> bool:
    """Clean air and fog really do hold a sensor at the end of its scale."""
    return value == 0 or (name == "humidity_percent" and value == 100)


def _follows(earlier: Record, later: Record) -> bool:
    if later.seq != earlier.seq + 1 or earlier.start is None or later.start is None:
        return False
    return 0 < later.start - earlier.start <= 2 * earlier.seconds


class History:
    """An unbroken run of one log's records, as far back as the flags look."""

    __slots__ = ("_last", "_repeats", "_window")

    def __init__(self) -> None:
        self._last: Record | None = None
        self._window: deque[tuple[float | None, ...]] = deque(maxlen=SPIKE_WINDOW_RECORDS)
        self._repeats: dict[str, tuple[int, int]] = {}  # how often, and for how many seconds

    @classmethod
    def before(cls, record: Record, newest_first: Iterable[Record]) -> "History":
        """As if every earlier record had been added. Reads no more of them than matter."""
        run: list[Record] = []
        unchanged, seconds, later = set(_WATCHED), 0, record
        for earlier in newest_first:
            if not _follows(earlier, later):
                break
            run.append(earlier)
            unchanged = {
                name
                for name in unchanged
                if (value := later.values.get(name)) and value == earlier.values.get(name)
            }
            seconds += later.seconds
            if len(run) >= SPIKE_WINDOW_RECORDS and (not unchanged or seconds >= STUCK_AFTER_S):
                break
            later = earlier
        history = cls()
        for earlier in reversed(run):
            history.add(earlier)
        return history

    def add(self, record: Record) -> list[tuple[str, str]]:
        """Returns the record's flags, each after its channel."""
        values = tuple(map(record.values.get, _WATCHED))
        flags = []
        repeats = {}
        if self._last is None or not _follows(self._last, record):
            self._window.clear()
        else:
            for name, least, value, previous in zip(
                _WATCHED, _MIN_JUMPS, values, self._window[-1], strict=True
            ):
                if value is None or previous is None:
                    continue
                if value == previous and not _may_rest(name, value):
                    count, seconds = self._repeats.get(name, (0, 0))
                    count, seconds = repeats[name] = count + 1, seconds + record.seconds
                    if seconds >= STUCK_AFTER_S and count >= STUCK_AFTER_REPEATS:
                        flags.append((name, "stuck"))
                elif abs(value - previous) > least and self._stands_out(name, value):
                    flags.append((name, "spike"))
        self._last, self._repeats = record, repeats
        self._window.append(values)
        return flags

    def _stands_out(self, name: str, value: float) -> bool:
        position = _WATCHED.index(name)
        recent = [each for values in self._window if (each := values[position]) is not None]
        if len(recent) < SPIKE_WINDOW_RECORDS:
            return False
        lowest, highest = min(recent), max(recent)
        margin = max(MIN_SPIKE[name], SPIKE_TIMES_SPREAD * (highest - lowest))
        return not lowest - margin <= value <= highest + margin
