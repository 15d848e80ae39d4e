"""Whether a crossing was a vehicle of its own, and of what kind."""

import math
import statistics
from collections import deque
from collections.abc import Iterable, Sequence

from kerbwatch.camera.boxes import Box, Line
from kerbwatch.camera.crossing import Crossing, are_one, is_at_line, is_light_of
from kerbwatch.core.vehicles import LABELS, Label

_REMEMBERED = 60
_NEIGHBOURS = 9
_FOLLOWS_WITHIN_S = 300
_WALKING_PACE = 1.3  # heights a second
_MIN_VOTE = 0.25


class Judge:
    """Learns from the vehicles that it accepts how large one is at each part of the line."""

    def __init__(self, line: Line) -> None:
        self._line = line
        self._accepted: deque[Crossing] = deque(maxlen=_REMEMBERED)
        self._people: deque[Crossing] = deque(maxlen=3)

    def usual_size(self, box: Box) -> float | None:
        return _usual_size(box, self._accepted)

    def is_oversize(self, box: Box) -> bool:
        usual = self.usual_size(box) if is_at_line(box, self._line) else None
        return usual is not None and box.size > 1.35 * usual

    def accepts(self, crossing: Crossing, waiting: Sequence[Crossing]) -> bool:
        """Labels it too. `waiting` are the crossings that came just after it."""
        if self._doubt(crossing, waiting):
            return False
        crossing.label = self._label(crossing)
        self._accepted.append(crossing)
        return True

    def _doubt(self, crossing: Crossing, waiting: Sequence[Crossing]) -> str | None:
        detected = [other for other in waiting if other.track.is_detected]
        usual = _usual_size(crossing.step.box, [*self._accepted, *detected])
        if doubt := self._not_a_vehicle(crossing, usual):
            if doubt == "person":
                self._people.append(crossing)
            return doubt
        if not crossing.is_confirmed and any(
            person.size > crossing.size and are_one(crossing, person, self._line, usual)
            for person in self._people
        ):
            return "part of a person"
        others = [other for other in waiting if not self._not_a_vehicle(other, usual)]
        if usual is None and not crossing.track.is_detected:
            first_few = _usual_size(crossing.step.box, [*self._accepted, *others], least=1)
            if first_few and crossing.size < 0.25 * first_few:
                return "too small"
        since_s = crossing.step.time_s - _FOLLOWS_WITHIN_S
        recent = [each for each in self._accepted if each.step.time_s > since_s][-_NEIGHBOURS:]
        stronger = [other for other in others if _strength(other) > _strength(crossing)]
        for other in [*recent, *stronger]:
            if other.direction != crossing.direction:
                continue
            if are_one(crossing, other, self._line, usual):
                return "part of another"
            if is_light_of(crossing, other, self._line, usual):
                return "light of another"
            if other in recent and is_light_of(other, crossing, self._line, usual):
                self._accepted[self._accepted.index(other)] = crossing
                return "counted by its light already"
        return None

    def _not_a_vehicle(self, crossing: Crossing, usual: float | None) -> str | None:
        track, box = crossing.track, crossing.step.box
        if track.is_detected:
            on_foot = track.votes.get("person", 0)
            wheels = sum(track.votes.values()) - on_foot
            pace = min(track.pace, math.hypot(*crossing.velocity) / max(box.height, 1))
            if wheels < 0.25 * on_foot and pace < 1.2 * _WALKING_PACE:
                return "person"
        split_off = track.path[0].time_s < track.born_s
        if split_off and track.detections < 2 and track.sightings < 5:
            return "a glimpse, with the past of another track"
        if crossing.is_confirmed:
            return None
        if max(box.width, box.height) > 9 * min(box.width, box.height):
            return "a streak"
        if track.sightings < 3 or track.travelled < 0.6:
            return "fleeting"
        if track.bodily < 0.4 and not track.is_detected:
            return "shade or light"
        lit_road = track.at_night and sum(each.track.has_lamps for each in self._accepted) >= 3
        least = 0.6 if lit_road and not track.has_lamps else 0.3
        if box.size < (least * usual if usual else 0.015 * self._line.length):
            return "too small"
        if not track.is_detected and track.pace < _WALKING_PACE and box.height > 1.3 * box.width:
            # A vehicle that looks tall is one seen along its way, and it is wide or fills its box.
            sideways = abs(track.carried[0]) > abs(track.carried[1])
            ragged = track.fill < 0.72 and box.width < 0.15 * self._line.length
            if sideways or (box.width < 0.55 * usual if usual else ragged):
                return "person"
        return None

    def _label(self, crossing: Crossing) -> Label:
        """By the votes of the whole track. Its size beside the cars' weighs those for a lorry."""
        votes = {label: crossing.track.votes.get(label, 0) for label in LABELS}
        if max(votes.values()) < _MIN_VOTE:
            return "unknown"
        cars = [each for each in self._accepted if each.label == "car"]
        car_size = _usual_size(crossing.step.box, cars, least=2)
        weight = min(max((crossing.size / car_size / 1.3) ** 4, 0.25), 3) if car_size else 1
        heavy: Label = "bus" if votes["bus"] > votes["truck"] else "truck"
        votes[heavy] = weight * (votes.pop("bus") + votes.pop("truck"))
        return max(votes, key=votes.__getitem__)


def _usual_size(box: Box, known: Iterable[Crossing], least: int = 3) -> float | None:
    nearest = sorted(known, key=lambda other: math.dist(other.step.box.centre, box.centre))
    if len(nearest) < least:
        return None
    return statistics.median(other.size for other in nearest[:_NEIGHBOURS])


def _strength(crossing: Crossing) -> tuple[bool, float, float]:
    track = crossing.track
    return track.has_lamps, crossing.is_confirmed * sum(track.votes.values()), crossing.size
