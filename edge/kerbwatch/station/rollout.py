"""Takes a change to stations one by one, so that a bad one reaches only the first."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.station.client import NoAnswerError, StationClient


class Target(NamedTuple):
    name: str
    connect: Callable[[], StationClient]


class Outcome(NamedTuple):
    station: str
    result: str
    error: str | None = None


def roll_out(targets: Sequence[Target], change: Callable[[StationClient], str]) -> list[Outcome]:
    """A station that is silent from the start is passed over. Any other failure stops it all."""
    outcomes: list[Outcome] = []
    for target in targets:
        reached = False
        try:
            with target.connect() as client:
                client.call("identify")
                reached = True
                outcomes.append(Outcome(target.name, change(client)))
        except KerbwatchError as error:
            silent = isinstance(error, NoAnswerError) and not reached
            outcomes.append(Outcome(target.name, "unreachable" if silent else "failed", str(error)))
            if not silent:
                break
    return outcomes + [Outcome(target.name, "not tried") for target in targets[len(outcomes) :]]
