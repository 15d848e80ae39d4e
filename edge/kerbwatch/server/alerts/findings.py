"""What a rule says of one possible alert, and the hold time that most rules share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from kerbwatch.models.intervals.model import Interval


class Finding(NamedTuple):
    """`wrong` raises the alert if True and clears it if False. None leaves it as it is."""

    kind: str
    subject: str
    wrong: bool | None
    message: str = ""
    severity: str = "warning"


def beyond(value: float, level: float, clear_below_share: float) -> bool | None:
    """Between the two levels there is no verdict, so a value that hovers does not flap."""
    if value > level:
        return True
    return False if value <= level * clear_below_share else None


def held(
    recent: Sequence[Interval], hold_s: float, judge: Callable[[Interval], bool | None]
) -> bool | None:
    """The verdict that the newest `hold_s` of records all share, if they do.

    The hold is read from stored records and not from a timer, so a restart does not reset it.
    """
    verdict = judge(recent[-1])
    covered_s = 0
    for interval in reversed(recent):
        if judge(interval) is not verdict:
            break
        covered_s += interval.record.seconds
        if covered_s >= hold_s:
            return verdict
    return None
