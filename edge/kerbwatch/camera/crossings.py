"""Line crossing: finds the tracks that cross, and counts each vehicle once."""

import math
import statistics
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kerbwatch.camera.geometry import Box, Line, Point, hull
from kerbwatch.camera.tracking import Step, Track
from kerbwatch.core.vehicles import LABELS, Label

_REMEMBERED = 60
_NEIGHBOURS = 9
_FOLLOWS_WITHIN_S = 300
_WALKING_PACE = 1.3  # heights a second
_MIN_VOTE = 0.25

DECIDE_AFTER_S = 1.0
_CLEAR = 0.12  # how far past the line a centre must be, in its box's extent
_CLEAR_AGAIN = 0.6  # for a vehicle that has been counted, and turns back
_LINGER_S = 0.6
_HIDDEN_S = 2.0


@dataclass(eq=False)
class Crossing:
    track: Track
    step: Step
    direction: int
    velocity: Point
    label: Label = "unknown"

    @property
    def size(self) -> float:
        return self.step.box.size

    @property
    def is_confirmed(self) -> bool:
        """Detected more than now and then, and still so at the line."""
        track = self.track
        lasting = track.detected_s > self.step.time_s - 0.1 or track.misses < 2
        often = sum(track.votes.values()) > min(2, 0.15 * track.looks)
        return track.is_detected and lasting and often


def is_at_line(box: Box, line: Line) -> bool:
    return abs(line.offset(box.centre)) < 1.2 * box.extent(line.normal)


def is_light_of(unlit: Crossing, lit: Crossing, line: Line, usual: float | None) -> bool:
    """At night, what has no lamps and keeps close to a pair is their roof or their light."""
    if not lit.track.has_lamps or _lead(unlit, lit, line, usual) > 2.5:
        return False
    if not _are_attached(unlit.track, lit.track) and unlit.size > 0.6 * lit.size:
        return False
    if unlit.is_confirmed:
        return unlit.track.lamps < 0.15 and _lane_overlap(unlit, lit, line) > 0.6
    return unlit.track.lamps < 0.5 * lit.track.lamps and _lane_overlap(unlit, lit, line) > -0.3


def are_one(first: Crossing, second: Crossing, line: Line, usual: float | None) -> bool:
    """`usual` is the size of most vehicles there, if it is known yet."""
    lesser, greater = sorted((first, second), key=lambda each: each.size)
    part, whole = lesser.track, greater.track
    lead, in_lane = _lead(first, second, line, usual), _lane_overlap(first, second, line) > 0.6
    if part is whole or lead > 1.2:
        return False
    apart_for = min(part.alone, whole.alone)
    if (part.heir is whole or whole.heir is part) and apart_for < 1.5:
        return True
    pairs = _boxes_together(lesser, greater, line)
    if not pairs:
        return in_lane and lead < 0.5  # one track took over from the other
    nested = statistics.median(a.overlap(b) / min(a.area, b.area) for a, b in pairs)
    if lesser.is_confirmed:
        found_together = greater.is_confirmed and part.beside[whole.number] >= 2
        return nested > (0.9 if found_together else 0.55)
    full_size = usual is not None and lesser.size > 0.8 * usual
    if full_size and apart_for > 1.3 and part.sightings >= 10:
        return nested > 0.85
    doubtful = not full_size and (3 * part.sightings < whole.sightings or part.bodily < 0.8)
    if nested > (0.1 if doubtful else 0.25 if whole.is_detected else 0.5):
        return True
    small, large = pairs[len(pairs) // 2]
    attached = _are_attached(part, whole)
    if attached and small.area < (0.6 if whole.is_detected else 0.3) * large.area:
        return True
    touching = small.grown(0.15 * large.size).overlap(large) > 0
    close = attached or touching or in_lane
    return close and usual is not None and hull([small, large]).size < 1.25 * usual


def _are_attached(first: Track, second: Track) -> bool:
    return first.joined[second.number] > 0.6 * min(first.sightings, second.sightings)


def _lane_overlap(first: Crossing, second: Crossing, line: Line) -> float:
    """The share of the narrower one that passes over the same part of the line."""
    boxes = first.step.box, second.step.box
    apart = abs(line.position(boxes[0].centre) - line.position(boxes[1].centre)) * line.length
    widths = [box.extent(line.tangent) for box in boxes]
    return (sum(widths) / 2 - apart) / max(min(widths), 1)


def _lead(first: Crossing, second: Crossing, line: Line, usual: float | None) -> float:
    """How far the later one travelled between their crossings, in vehicle lengths."""
    earlier, later = sorted((first, second), key=lambda each: each.step.time_s)
    then = min(later.track.path, key=lambda step: abs(step.time_s - earlier.step.time_s))
    unseen = max(0, then.time_s - earlier.step.time_s) * math.hypot(*later.velocity)
    length = max(usual or 1, *(each.step.box.extent(line.normal) for each in (first, second)))
    return (math.dist(then.carried, later.step.carried) + unseen) / length


def _boxes_together(first: Crossing, second: Crossing, line: Line) -> list[tuple[Box, Box]]:
    """Their boxes at the same moments, while they crossed."""
    start_s, end_s = sorted((first.step.time_s, second.step.time_s))
    theirs = {step.time_s: step.box for step in second.track.path}
    pairs = [
        (step.box, theirs[step.time_s])
        for step in first.track.path
        if step.time_s in theirs and start_s - 0.2 <= step.time_s <= end_s + 0.2
    ]
    return [pair for pair in pairs if any(is_at_line(box, line) for box in pair)]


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


class Gate:
    def __init__(self, line: Line, judge: Judge) -> None:
        self._line = line
        self._judge = judge
        self._waiting: list[Crossing] = []
        self._approaching: dict[Track, Step] = {}  # each with its step of the fullest outline

    def watch(self, tracks: Sequence[Track], time_s: float) -> list[Crossing]:
        """The crossings that are decided by now, in order."""
        for track in tracks:
            if track.seen_s == time_s:
                self._watch(track, _CLEAR_AGAIN if track.counted else _CLEAR)
        self._join_hidden(tracks, time_s)
        return self._decide(time_s - DECIDE_AFTER_S)

    def finish(self, tracks: Sequence[Track]) -> list[Crossing]:
        for track in tracks:
            if not track.counted:
                self._watch(track, 0)
        return self._decide(math.inf)

    def _side(self, box: Box, clear: float) -> int:
        offset = self._line.offset(box.centre)
        return int(math.copysign(1, offset)) * (abs(offset) > clear * box.extent(self._line.normal))

    def _watch(self, track: Track, clear: float) -> None:
        side = self._side(track.box, clear)
        if not side or side == track.side:
            return
        path = list(track.path)
        offsets = [side * self._line.offset(step.box.centre) for step in path]
        before = [at for at, offset in enumerate(offsets) if offset <= 0]
        if not before:
            track.side = side
            return
        at = before[-1]
        # Boxes jump when outlines merge. Only travel that flow has seen makes a crossing.
        x, y = self._line.normal
        travel = max(
            side
            * ((track.carried[0] - step.carried[0]) * x + (track.carried[1] - step.carried[1]) * y)
            for step in path[: at + 1]
        )
        if travel < max(3.0, 0.3 * track.box.extent(self._line.normal)):
            return
        track.side = side
        step = _between(path[at], path[at + 1], offsets[at] / (offsets[at] - offsets[at + 1]))
        if not 0 <= self._line.position(step.box.centre) <= 1:
            return
        if step.time_s < track.born_s and not self._was_born_near(track, step):
            return
        # One that waited on the line is timed by when it left, so that it is not reported late.
        step = next(
            each for each in [step, *path[at + 1 :]] if each.time_s >= path[-1].time_s - _LINGER_S
        )
        track.counted = True
        self._waiting.append(Crossing(track, step, 0 if side > 0 else 1, track.velocity))

    def _join_hidden(self, tracks: Sequence[Track], time_s: float) -> None:
        """A vehicle that goes behind something at the line comes out as a new track."""
        for track in tracks:
            fullest = self._approaching.get(track)
            if track.travelled > 1 and (not fullest or track.box.area > fullest.box.area):
                self._approaching[track] = track.path[-1]
        for track, fullest in list(self._approaching.items()):
            if track.counted or track.heir or time_s - track.seen_s > _HIDDEN_S:
                del self._approaching[track]
            elif track.seen_s < time_s:
                later = (each for each in tracks if self._continues(track, fullest.box, each))
                if found := next(later, None):
                    step = next(each for each in found.path if each.time_s >= time_s - _LINGER_S)
                    offset, (x, y) = self._line.offset(fullest.box.centre), self._line.normal
                    step = step._replace(box=fullest.box.moved(-offset * x, -offset * y))
                    track.counted = found.counted = True
                    if 0 <= self._line.position(step.box.centre) <= 1:
                        direction = 0 if found.side > 0 else 1
                        self._waiting.append(Crossing(track, step, direction, found.velocity))

    def _continues(self, lost: Track, outline: Box, found: Track) -> bool:
        line = self._line
        if found.counted or found.side * lost.side != -1 or found.travelled < 0.6:
            return False
        if found.path[0].time_s < found.born_s or abs(found.born_s - lost.seen_s) > 1:
            return False
        onward = all(
            found.side * (each.carried[0] * line.normal[0] + each.carried[1] * line.normal[1]) > 0
            for each in (lost, found)
        )
        gap = max(abs(line.offset(box.centre)) for box in (outline, found.path[0].box))
        aside = abs(line.position(outline.centre) - line.position(found.box.centre)) * line.length
        near = gap < 3 * outline.extent(line.normal) and aside < 0.5 * outline.extent(line.tangent)
        return onward and near and 0.6 < found.box.size / outline.size < 1.6

    def _was_born_near(self, track: Track, crossed: Step) -> bool:
        """A part that splits off long after the line has a past that is mostly guesswork."""
        past = abs(self._line.offset(track.box.centre)) / track.box.extent(self._line.normal)
        return past < (2 if track.born_s - crossed.time_s < _LINGER_S else 0.7)

    def _decide(self, until_s: float) -> list[Crossing]:
        self._waiting.sort(key=lambda crossing: crossing.step.time_s)
        decided = []
        while self._waiting and self._waiting[0].step.time_s <= until_s:
            crossing = self._waiting.pop(0)
            if self._judge.accepts(crossing, self._waiting):
                decided.append(crossing)
        return decided


def _between(first: Step, second: Step, share: float) -> Step:
    x, y = first.carried
    return first._replace(
        time_s=first.time_s + share * (second.time_s - first.time_s),
        frame=round(first.frame + share * (second.frame - first.frame)),
        box=first.box.towards(second.box, share),
        carried=(x + share * (second.carried[0] - x), y + share * (second.carried[1] - y)),
    )
