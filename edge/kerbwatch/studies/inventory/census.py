"""Counts as they were taken, whichever file or station they came from."""

from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

TOP_SPEED_KMH = 250

Position = tuple[float, float]  # longitude and latitude


class Link(NamedTuple):
    """A stretch of road, or one direction or lane of it."""

    site: str
    direction: str = ""
    lane: str = ""
    length_km: float | None = None
    path: tuple[Position, ...] = ()
    place: str = ""  # its file and first line, for errors

    @property
    def name(self) -> str:
        return " ".join(filter(None, (self.site, self.direction, self.lane)))


class Slot(NamedTuple):
    """When a count was taken, in local time."""

    day: date | None
    day_label: str  # the file's own word for the kind of day, if it has one
    start_s: float | None  # since midnight; None for a whole day's count
    seconds: float
    place: str = ""  # its file and line, for errors


@dataclass(frozen=True)
class Census:
    """One row for each count. NaN is a class that was not counted, or a speed not measured."""

    links: list[Link]
    slots: list[Slot]
    classes: list[str]
    link_of_row: NDArray[np.int32]
    slot_of_row: NDArray[np.int32]
    counts: NDArray[np.float32]  # rows × classes
    speeds_kmh: NDArray[np.float32]  # rows × classes, or rows × 1
    notes: list[str]

    @property
    def has_hours(self) -> bool:
        return any(slot.start_s is not None for slot in self.slots)
