"""Compares the counter's passes with a manual count of the same recording."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kerbwatch.camera.passes import Pass
from kerbwatch.core.vehicles import LABELS, vehicle_class_for
from kerbwatch.files.tables import Table, name_key
from kerbwatch.files.toml_files import suggestion


class ManualPass(NamedTuple):
    time_s: float
    direction: int
    label: str | None


@dataclass(frozen=True)
class Score:
    manual: int
    counted: int
    matched: int
    labelled: int  # matched passes to which both sides gave a label
    same_label: int
    missed_at_s: list[float]
    invented_at_s: list[float]


def read_manual_count(table: Table) -> list[ManualPass]:
    """Reads a row for each vehicle: its time in the recording, direction and optional label."""
    time_column = table.index("time", "time_s", "seconds")
    cells = table.text(time_column)
    if any(":" in cell for cell in cells):
        times = [_clock_s(table, row, time_column, cell) for row, cell in enumerate(cells)]
    else:
        scale = table.seconds_per_unit(time_column, "time")
        times = (scale * table.numbers(time_column, required=True)).tolist()
    directions = table.numbers("direction", required=True)
    label_column = table.find("label", "class")
    labels = [""] * len(table) if label_column is None else table.text(label_column)
    noted = []
    for row, (time_s, direction, word) in enumerate(zip(times, directions, labels, strict=True)):
        if time_s < 0:
            raise table.error("a time counts from the start of the recording", row, time_column)
        if direction not in (0, 1):
            raise table.error(f"a direction is 0 or 1, not {direction:g}", row, "direction")
        found = vehicle_class_for(name_key(word))
        if found is None and not table.is_missing(word):
            cause = f"unknown label {word!r}; {suggestion(word, LABELS)}"
            raise table.error(cause, row, label_column)
        # The detector calls a van a car, and the edge tells it by its length.
        label = None if found is None else "car" if found.name == "van" else found.counter_label
        noted.append(ManualPass(time_s, int(direction), label))
    return noted


def check_times(
    table: Table, manual: Sequence[ManualPass], video: Path, seconds: float, within_s: float
) -> None:
    """Refuses a manual count that runs past the end of the recording."""
    for row, each in enumerate(manual):
        if each.time_s > seconds + within_s:
            cause = f"{each.time_s:g} s is after the end of {video}, at {seconds:.0f} s"
            raise table.error(cause, row)


def _clock_s(table: Table, row: int, column: int, cell: str) -> float:
    match = re.fullmatch(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)", cell)
    if not match:
        raise table.error(f"{cell!r} is not a time such as 1:05 or 0:01:05.5", row, column)
    return 3600 * int(match[1] or 0) + 60 * int(match[2]) + float(match[3].replace(",", "."))


def score(
    manual: Sequence[ManualPass], passes: Sequence[Pass], direction: int, within_s: float
) -> Score:
    """Scores one direction, matching passes in order of time, which gives the most matches."""
    noted = sorted((each for each in manual if each.direction == direction), key=lambda n: n.time_s)
    found = sorted((each for each in passes if each.direction == direction), key=lambda p: p.time_s)
    pairs, missed, invented, at = [], [], [], 0
    for each in noted:
        while at < len(found) and found[at].time_s < each.time_s - within_s:
            invented.append(found[at].time_s)
            at += 1
        if at < len(found) and found[at].time_s <= each.time_s + within_s:
            pairs.append((each.label, found[at].label))
            at += 1
        else:
            missed.append(each.time_s)
    invented += [each.time_s for each in found[at:]]
    labelled = [pair for pair in pairs if not {None, "unknown"} & set(pair)]
    same = sum(theirs == ours for theirs, ours in labelled)
    invented = [round(time_s, 2) for time_s in invented]
    return Score(len(noted), len(found), len(pairs), len(labelled), same, missed, invented)
