"""What happens at the simulated kerb: a made-up street, a published survey or a user's table."""

from dataclasses import dataclass, replace
from pathlib import Path

from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import NO_OPTIONS, TableOptions
from kerbwatch_sim.scenarios.hebron import hebron_world
from kerbwatch_sim.scenarios.street import street_worlds
from kerbwatch_sim.scenarios.user_table import table_world
from kerbwatch_sim.world import World

__all__ = ["Scenario", "load_scenario"]

_STREET_HOURS = 6
_MAX_HOURS = 24 * 366 * 10


@dataclass(frozen=True)
class Scenario:
    worlds: list[World]
    notes: list[str]  # what was assumed


def load_scenario(
    name_or_path: str,
    *,
    now: int,
    hours: float | None,
    endless: bool,
    stations: int = 3,
    table_options: TableOptions = NO_OPTIONS,
) -> Scenario:
    """Loads `street`, `hebron` or a table. Its frames can be gone through more than once.

    `street` starts `hours` before `now`, and stops at `now` unless `endless`. The others are
    replays of one station with dates of their own, which `hours` cuts short.
    """
    if hours is not None and not 0 <= hours <= _MAX_HOURS:
        raise KerbwatchError(f"--hours must be from 0 to {_MAX_HOURS}, not {hours:g}")
    if name_or_path.lower() == "street":
        minutes = round(60 * (_STREET_HOURS if hours is None else hours))
        start = now // 60 * 60 - 60 * minutes
        worlds, notes = street_worlds(stations, start, None if endless else minutes)
        return Scenario(worlds, notes + table_options.take_unused())

    if name_or_path.lower() == "hebron":
        world, notes = hebron_world()
    elif (path := Path(name_or_path).expanduser()).exists():
        world, notes = table_world(path, table_options, now)
    else:
        raise KerbwatchError(
            f"{name_or_path}: no such file; a scenario is street, hebron or a table"
        )
    if hours is not None:
        frames = list(world.frames)
        span_s = round(hours * HOUR_S)
        # Whole records only: a station that loses power within one never stores it.
        span_s += -span_s % world.record_seconds
        end = frames[0].start + span_s
        kept = [replace(f, seconds=min(f.seconds, end - f.start)) for f in frames if f.start < end]
        if kept != frames:
            notes.append(f"only the first {span_s / HOUR_S:g} h are replayed (--hours)")
        world = replace(world, frames=kept)
    return Scenario([world], notes + table_options.take_unused())
