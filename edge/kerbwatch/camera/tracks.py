"""One thing that is followed through the picture, and what is known of it."""

import math
from collections import Counter, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from kerbwatch.camera.boxes import Box, Point
from kerbwatch.camera.detector import Detection
from kerbwatch.camera.flow import Move

_PATH_STEPS = 150
_TRUST_DETECTION_S = 0.7
_SCORE_TO_BELIEVE = 0.6


class Step(NamedTuple):
    time_s: float
    frame: int
    box: Box
    carried: Point  # how far flow has carried the track so far; a box that jumps adds nothing
    measured: Box | None  # its outline in this very picture, where that could be told


@dataclass(eq=False)
class Track:
    number: int
    box: Box
    seen_s: float
    velocity: Point = (0.0, 0.0)  # pixels a second
    carried: Point = (0.0, 0.0)
    measured: Box | None = None
    path: deque[Step] = field(default_factory=lambda: deque(maxlen=_PATH_STEPS))
    flowed: bool = False  # in the latest step
    steps: int = 0
    born_s: float = 0.0  # its path before this is worked out, not seen
    moved_s: float = 0.0
    largest: float = 1.0
    travelled: float = 0.0  # the furthest that it has been from its start, in its own sizes
    pace: float = 0.0  # the most that it has kept up, in its own heights a second
    # From motion:
    sightings: int = 0
    bodily: float = 0.0  # this and the next two are running means
    fill: float = 0.0
    lamps: float = 0.0
    at_night: bool = False
    alone: float = 0.0  # own sizes travelled as a blob of its own
    apart: int = 0  # steps in a row in which its blob was in pieces
    swollen: int = 0  # steps in a row in which its blob was far larger than it
    patch: int | None = None
    joined: Counter[int] = field(default_factory=Counter)  # steps in one patch with other tracks
    # From the detector:
    votes: dict[str, float] = field(default_factory=dict)
    is_detected: bool = False
    detections: int = 0
    detected_s: float = -math.inf
    detected_at: Point = (0.0, 0.0)
    beside: Counter[int] = field(default_factory=Counter)  # runs that found other tracks as well
    looks: int = 0
    misses: int = 0  # looks since it was last found
    looked_s: float = -math.inf
    looked_at: Point = (0.0, 0.0)
    # From the gate:
    side: int = 0
    counted: bool = False
    heir: "Track | None" = None  # the track that it turned out to be a part of

    @property
    def speed(self) -> float:
        return math.hypot(*self.velocity)

    @property
    def has_lamps(self) -> bool:
        return self.lamps > 0.6

    def follows_detector(self, time_s: float) -> bool:
        if not self.is_detected or math.dist(self.carried, self.detected_at) > 1.2 * self.box.size:
            return False
        return time_s - self.detected_s < _TRUST_DETECTION_S or self.looked_s == self.detected_s

    def moves_with(self, other: "Track") -> bool:
        slack = 0.3 * max(self.speed, other.speed) + 0.1 * min(self.box.size, other.box.size)
        return math.dist(self.velocity, other.velocity) <= slack

    def advance(self, move: Move | None, step_s: float, time_s: float) -> None:
        (vx, vy), (x, y) = self.velocity, self.box.centre
        dx, dy, zoom = move or (vx * step_s, vy * step_s, 1.0)
        self.box = Box.around((x + dx, y + dy), self.box.width * zoom, self.box.height * zoom)
        self.flowed, self.measured, self.patch = move is not None, None, None
        self.carried = self.carried[0] + dx, self.carried[1] + dy
        share = 1.0 if self.steps <= 1 else 0.6
        self.velocity = vx + share * (dx / step_s - vx), vy + share * (dy / step_s - vy)
        if self.speed > 0.15 * self.box.size:
            self.moved_s = time_s

    def correct(self, box: Box, share: float, step_s: float) -> None:
        """Pulls the box towards an outline. Without flow, that also tells how it moves."""
        if not self.flowed and self.steps:
            dx = _least(box.left - self.box.left, box.right - self.box.right)
            dy = _least(box.top - self.box.top, box.bottom - self.box.bottom)
            self.velocity = (
                self.velocity[0] + 0.7 * dx / step_s,
                self.velocity[1] + 0.7 * dy / step_s,
            )
            self.carried = self.carried[0] + dx, self.carried[1] + dy
            share = max(share, 0.8)
        self.box, self.measured = self.box.towards(box, share), box

    def vote(self, detection: Detection, time_s: float) -> None:
        self.votes[detection.label] = self.votes.get(detection.label, 0) + detection.score
        self.detections += 1
        self.is_detected = sum(self.votes.values()) >= _SCORE_TO_BELIEVE
        self.detected_s = self.seen_s = time_s
        self.detected_at, self.misses = self.carried, 0

    def record(self, time_s: float, frame: int) -> None:
        self.steps += 1
        for company in (self.joined, self.beside):
            if len(company) > _PATH_STEPS:  # a swaying branch can keep its track for days
                company.clear()
        self.largest = max(self.largest, self.box.size)
        self.travelled = max(self.travelled, math.hypot(*self.carried) / self.largest)
        if len(self.path) > 10 and self.moved_s < self.path[-10].time_s:
            self.path.pop()  # a wait at the lights must not push the approach out of the path
        self.path.append(Step(time_s, frame, self.box, self.carried, self.measured))
        if len(self.path) > 4:
            earlier = self.path[-5]
            speed = math.dist(earlier.carried, self.carried) / (time_s - earlier.time_s)
            self.pace = max(self.pace, speed / max(self.box.height, earlier.box.height, 1))

    def offshoot(self, number: int, box: Box) -> "Track":
        """A track for a part of this one, with the past that the part must have had."""
        part = Track(number, box, self.seen_s, self.velocity, self.carried, box, flowed=True)
        part.steps, part.moved_s, part.pace = self.steps, self.moved_s, self.pace
        part.bodily, part.fill, part.lamps = self.bodily, self.fill, self.lamps
        part.travelled = self.travelled
        for step in self.path:
            back = step.carried[0] - self.carried[0], step.carried[1] - self.carried[1]
            part.path.append(step._replace(box=box.moved(*back), measured=None))
        return part


def _least(first: float, second: float) -> float:
    """What two opposite edges agree on: an outline that only grows has not moved."""
    return min(first, second, key=abs) if first * second > 0 else 0.0
