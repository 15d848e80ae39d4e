"""What the counter reports: the vehicles that cross its line, and the state of its camera."""

from dataclasses import dataclass
from enum import IntEnum

from kerbwatch.core.vehicles import Label


@dataclass(frozen=True)
class Pass:
    time_s: float  # on the clock of the frames
    frame: int
    direction: int
    label: Label
    speed_kmh: float | None = None
    length_m: float | None = None


class CameraState(IntEnum):
    """Whether the camera sees the road, or why not. Numbered as in docs/reference/protocols.md."""

    seeing = 0
    no_frames = 1
    frozen = 2
    dark = 3
    covered = 4
    moved = 5
    restarted = 6
