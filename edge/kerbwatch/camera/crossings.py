"""Line crossing: finds the tracks that cross the line, and counts each vehicle once."""

import math
import statistics
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from kerbwatch.camera.geometry import Box, Line, Point, hull, minus
from kerbwatch.camera.tracking import Track, TrackPoint
from kerbwatch.core.vehicles import LABELS, Label

# Finding crossings
_DECIDE_AFTER_S = 1.0  # time for a vehicle's other fragments to cross as well
_HYSTERESIS = 0.12  # how far past the line a centre must be, as a share of its box's extent
_COUNTED_HYSTERESIS = 0.6  # the same for a counted vehicle that turns back
_MAX_BACKDATE_S = 0.6
_MAX_OCCLUDED_S = 2.0

# Filtering them
_HISTORY = 60  # accepted crossings
_NEIGHBOURS = 9
_DUPLICATE_WITHIN_S = 300
_WALKING_HEIGHTS_PER_S = 1.3
_MIN_LABEL_SCORE = 0.25


class _NonVehicle(Enum):
    PEDESTRIAN = auto()
    CLUTTER = auto()


@dataclass(eq=False)
class Crossing:
    """A track's crossing of the line. `point` is the track's state at that moment."""

    track: Track
    point: TrackPoint
    direction: int
    velocity: Point
    label: Label = "unknown"

    @property
    def size(self) -> float:
        return self.point.box.size

    @property
    def is_confirmed(self) -> bool:
        """Whether the detector found the track regularly, and still did at the line."""
        track = self.track
        lasting = track.last_detected_s > self.point.time_s - 0.1 or track.detector_misses < 2
        often = sum(track.votes.values()) > min(2, 0.15 * track.detector_runs)
        return track.is_detected and lasting and often


def _is_at_line(box: Box, line: Line) -> bool:
    return abs(line.offset(box.centre)) < 1.2 * box.extent(line.normal)


def _is_glare_of(unlit: Crossing, lit: Crossing, line: Line, typical_size: float | None) -> bool:
    """Whether, at night, a crossing without lamps is the glare or roof of one with lamps."""
    if not lit.track.has_lamps or _spacing(unlit, lit, line, typical_size) > 2.5:
        return False
    if not _are_connected(unlit.track, lit.track) and unlit.size > 0.6 * lit.size:
        return False
    overlap = _lane_overlap(unlit, lit, line)
    if unlit.is_confirmed:
        return unlit.track.lamp_share < 0.15 and overlap > 0.6
    return unlit.track.lamp_share < 0.5 * lit.track.lamp_share and overlap > -0.3


def _is_same_vehicle(
    first: Crossing, second: Crossing, line: Line, typical_size: float | None
) -> bool:
    """Whether two crossings are fragments or duplicates of one vehicle.

    `typical_size` is that of the vehicles at this part of the line, if it is known yet.
    """
    smaller, larger = sorted((first, second), key=lambda each: each.size)
    part, whole = smaller.track, larger.track
    spacing = _spacing(first, second, line, typical_size)
    in_lane = _lane_overlap(first, second, line) > 0.6
    if part is whole or spacing > 1.2:
        return False
    isolated_sizes = min(part.isolated_sizes, whole.isolated_sizes)
    if (part.merged_into is whole or whole.merged_into is part) and isolated_sizes < 1.5:
        return True
    pairs = _boxes_together(smaller, larger, line)
    if not pairs:
        return in_lane and spacing < 0.5  # one track took over from the other
    containment = statistics.median(a.overlap(b) / min(a.area, b.area) for a, b in pairs)
    if smaller.is_confirmed:
        co_detected = larger.is_confirmed and part.co_detections[whole.number] >= 2
        return containment > (0.9 if co_detected else 0.55)
    full_size = typical_size is not None and smaller.size > 0.8 * typical_size
    if full_size and isolated_sizes > 1.3 and part.blob_hits >= 10:
        return containment > 0.85
    doubtful = not full_size and (3 * part.blob_hits < whole.blob_hits or part.objectness < 0.8)
    if containment > (0.1 if doubtful else 0.25 if whole.is_detected else 0.5):
        return True
    small, large = pairs[len(pairs) // 2]
    connected = _are_connected(part, whole)
    if connected and small.area < (0.6 if whole.is_detected else 0.3) * large.area:
        return True
    touching = small.grown(0.15 * large.size).overlap(large) > 0
    close = connected or touching or in_lane
    return close and typical_size is not None and hull([small, large]).size < 1.25 * typical_size


def _are_connected(first: Track, second: Track) -> bool:
    """Whether the two tracks were mostly in one foreground region."""
    return first.connected_steps[second.number] > 0.6 * min(first.blob_hits, second.blob_hits)


def _lateral_gap(first: Box, second: Box, line: Line) -> float:
    return abs(line.position(first.centre) - line.position(second.centre)) * line.length


def _lane_overlap(first: Crossing, second: Crossing, line: Line) -> float:
    """Returns the share of the narrower box that crosses the same part of the line as the other."""
    boxes = first.point.box, second.point.box
    widths = [box.extent(line.tangent) for box in boxes]
    return (sum(widths) / 2 - _lateral_gap(*boxes, line)) / max(min(widths), 1)


def _spacing(first: Crossing, second: Crossing, line: Line, typical_size: float | None) -> float:
    """Returns how far the later one travelled between the two crossings, in vehicle lengths."""
    earlier, later = sorted((first, second), key=lambda each: each.point.time_s)
    then = min(later.track.path, key=lambda point: abs(point.time_s - earlier.point.time_s))
    unseen = max(0, then.time_s - earlier.point.time_s) * math.hypot(*later.velocity)
    lengths = (each.point.box.extent(line.normal) for each in (first, second))
    length = max(typical_size or 1, *lengths)
    return (math.dist(then.displacement, later.point.displacement) + unseen) / length


def _boxes_together(first: Crossing, second: Crossing, line: Line) -> list[tuple[Box, Box]]:
    """Returns the two tracks' boxes at the same moments, while they crossed."""
    start_s, end_s = sorted((first.point.time_s, second.point.time_s))
    theirs = {point.time_s: point.box for point in second.track.path}
    pairs = [
        (point.box, theirs[point.time_s])
        for point in first.track.path
        if point.time_s in theirs and start_s - 0.2 <= point.time_s <= end_s + 0.2
    ]
    return [pair for pair in pairs if any(_is_at_line(box, line) for box in pair)]


class CrossingFilter:
    """Rejects crossings that are clutter, pedestrians or duplicates, and labels the rest.

    It learns from those that it accepts how large a vehicle is at each part of the line.
    """

    def __init__(self, line: Line) -> None:
        self._line = line
        self._accepted: deque[Crossing] = deque(maxlen=_HISTORY)
        self._pedestrians: deque[Crossing] = deque(maxlen=3)

    def typical_size(self, box: Box) -> float | None:
        return _typical_size(box, self._accepted)

    def is_oversize(self, box: Box) -> bool:
        typical_size = self.typical_size(box) if _is_at_line(box, self._line) else None
        return typical_size is not None and box.size > 1.35 * typical_size

    def accepts(self, crossing: Crossing, pending: Sequence[Crossing]) -> bool:
        """Decides on a crossing, and labels it if accepted. `pending` are those just after it."""
        if self._is_rejected(crossing, pending):
            return False
        crossing.label = self._label(crossing)
        self._accepted.append(crossing)
        return True

    def _is_rejected(self, crossing: Crossing, pending: Sequence[Crossing]) -> bool:
        detected = [other for other in pending if other.track.is_detected]
        typical_size = _typical_size(crossing.point.box, [*self._accepted, *detected])
        if kind := self._non_vehicle(crossing, typical_size):
            if kind is _NonVehicle.PEDESTRIAN:
                self._pedestrians.append(crossing)
            return True
        if not crossing.is_confirmed and any(
            person.size > crossing.size
            and _is_same_vehicle(crossing, person, self._line, typical_size)
            for person in self._pedestrians
        ):
            return True  # a fragment of a pedestrian
        others = [other for other in pending if not self._non_vehicle(other, typical_size)]
        if typical_size is None and not crossing.track.is_detected:
            provisional_size = _typical_size(crossing.point.box, [*self._accepted, *others], 1)
            if provisional_size and crossing.size < 0.25 * provisional_size:
                return True
        since_s = crossing.point.time_s - _DUPLICATE_WITHIN_S
        recent = [each for each in self._accepted if each.point.time_s > since_s][-_NEIGHBOURS:]
        higher = [other for other in others if _rank(other) > _rank(crossing)]
        for other in [*recent, *higher]:
            if other.direction != crossing.direction:
                continue
            if _is_same_vehicle(crossing, other, self._line, typical_size):
                return True
            if _is_glare_of(crossing, other, self._line, typical_size):
                return True
            if other in recent and _is_glare_of(other, crossing, self._line, typical_size):
                self._accepted[self._accepted.index(other)] = crossing
                return True  # its glare crossed first, and was counted in its place
        return False

    def _non_vehicle(self, crossing: Crossing, typical_size: float | None) -> _NonVehicle | None:
        track, box = crossing.track, crossing.point.box
        if track.is_detected:
            person_score = track.votes.get("person", 0)
            vehicle_score = sum(track.votes.values()) - person_score
            at_line = math.hypot(*crossing.velocity) / max(box.height, 1)
            heights_per_s = min(track.max_heights_per_s, at_line)
            if vehicle_score < 0.25 * person_score and heights_per_s < 1.2 * _WALKING_HEIGHTS_PER_S:
                return _NonVehicle.PEDESTRIAN
        split_off = track.path[0].time_s < track.born_s
        if split_off and track.detector_hits < 2 and track.blob_hits < 5:
            return _NonVehicle.CLUTTER  # barely seen, with a path inherited from another track
        if crossing.is_confirmed:
            return None
        if max(box.width, box.height) > 9 * min(box.width, box.height):
            return _NonVehicle.CLUTTER  # a streak
        if track.blob_hits < 3 or track.travelled_sizes < 0.6:
            return _NonVehicle.CLUTTER  # too short a track
        if track.objectness < 0.4 and not track.is_detected:
            return _NonVehicle.CLUTTER  # shadow or glare
        lit_road = track.at_night and sum(each.track.has_lamps for each in self._accepted) >= 3
        min_ratio = 0.6 if lit_road and not track.has_lamps else 0.3
        if box.size < (min_ratio * typical_size if typical_size else 0.015 * self._line.length):
            return _NonVehicle.CLUTTER  # too small
        slow = track.max_heights_per_s < _WALKING_HEIGHTS_PER_S
        if not track.is_detected and slow and box.height > 1.3 * box.width:
            # A vehicle looks tall only from ahead or behind, and is then wide or fills its box.
            sideways = abs(track.displacement[0]) > abs(track.displacement[1])
            ragged = track.fill_ratio < 0.72 and box.width < 0.15 * self._line.length
            if sideways or (box.width < 0.55 * typical_size if typical_size else ragged):
                return _NonVehicle.PEDESTRIAN
        return None

    def _label(self, crossing: Crossing) -> Label:
        """Picks the label by the track's votes, weighting bus and truck by size against cars."""
        votes = {label: crossing.track.votes.get(label, 0) for label in LABELS}
        if max(votes.values()) < _MIN_LABEL_SCORE:
            return "unknown"
        cars = [each for each in self._accepted if each.label == "car"]
        car_size = _typical_size(crossing.point.box, cars, min_count=2)
        weight = min(max((crossing.size / car_size / 1.3) ** 4, 0.25), 3) if car_size else 1
        heavy: Label = "bus" if votes["bus"] > votes["truck"] else "truck"
        votes[heavy] = weight * (votes.pop("bus") + votes.pop("truck"))
        return max(votes, key=votes.__getitem__)


def _typical_size(box: Box, known: Iterable[Crossing], min_count: int = 3) -> float | None:
    """Returns the median size of the known crossings nearest to the box, if there are enough."""
    nearest = sorted(known, key=lambda other: math.dist(other.point.box.centre, box.centre))
    if len(nearest) < min_count:
        return None
    return statistics.median(other.size for other in nearest[:_NEIGHBOURS])


def _rank(crossing: Crossing) -> tuple[bool, float, float]:
    """Ranks crossings of one vehicle: the highest is the one to count."""
    track = crossing.track
    return track.has_lamps, crossing.is_confirmed * sum(track.votes.values()), crossing.size


class CrossingDetector:
    """Detects the tracks' crossings, and holds each back until the filter can decide on it."""

    def __init__(self, line: Line, crossing_filter: CrossingFilter) -> None:
        self._line = line
        self._filter = crossing_filter
        self._pending: list[Crossing] = []
        self._approaching: dict[Track, TrackPoint] = {}  # each at its largest box

    def update(self, tracks: Sequence[Track], time_s: float) -> list[Crossing]:
        """Looks for new crossings, and returns those accepted by now, in order of time."""
        for track in tracks:
            if track.last_seen_s == time_s:
                self._detect(track, _COUNTED_HYSTERESIS if track.counted else _HYSTERESIS)
        self._bridge_occlusions(tracks, time_s)
        return self._decide(time_s - _DECIDE_AFTER_S)

    def finish(self, tracks: Sequence[Track]) -> list[Crossing]:
        for track in tracks:
            if not track.counted:
                self._detect(track, 0)
        return self._decide(math.inf)

    def _side(self, box: Box, hysteresis: float) -> int:
        offset = self._line.offset(box.centre)
        is_clear = abs(offset) > hysteresis * box.extent(self._line.normal)
        return int(math.copysign(1, offset)) * is_clear

    def _detect(self, track: Track, hysteresis: float) -> None:
        side = self._side(track.box, hysteresis)
        if not side or side == track.side:
            return
        path = list(track.path)
        offsets = [side * self._line.offset(point.box.centre) for point in path]
        before = [at for at, offset in enumerate(offsets) if offset <= 0]
        if not before:
            track.side = side
            return
        at = before[-1]
        # Boxes jump when blobs merge, so a crossing also needs displacement across the line.
        moves = (minus(track.displacement, point.displacement) for point in path[: at + 1])
        travel = max(side * self._line.across(move) for move in moves)
        if travel < max(3.0, 0.3 * track.box.extent(self._line.normal)):
            return
        track.side = side
        point = _interpolate(path[at], path[at + 1], offsets[at] / (offsets[at] - offsets[at + 1]))
        if not 0 <= self._line.position(point.box.centre) <= 1:
            return
        if point.time_s < track.born_s and not self._was_born_near(track, point):
            return
        # One that waited on the line is timed by when it left, so that it is not reported late.
        earliest_s = path[-1].time_s - _MAX_BACKDATE_S
        point = next(each for each in [point, *path[at + 1 :]] if each.time_s >= earliest_s)
        track.counted = True
        self._pending.append(Crossing(track, point, 0 if side > 0 else 1, track.velocity))

    def _bridge_occlusions(self, tracks: Sequence[Track], time_s: float) -> None:
        """Counts a vehicle that is occluded at the line, and comes out as a new track."""
        for track in tracks:
            largest = self._approaching.get(track)
            if track.travelled_sizes > 1 and (not largest or track.box.area > largest.box.area):
                self._approaching[track] = track.path[-1]
        for track, largest in list(self._approaching.items()):
            if track.counted or track.merged_into or time_s - track.last_seen_s > _MAX_OCCLUDED_S:
                del self._approaching[track]
            elif track.last_seen_s < time_s:
                later = (each for each in tracks if self._continues(track, largest.box, each))
                if new := next(later, None):
                    point = next(p for p in new.path if p.time_s >= time_s - _MAX_BACKDATE_S)
                    offset, (x, y) = self._line.offset(largest.box.centre), self._line.normal
                    point = point._replace(box=largest.box.moved(-offset * x, -offset * y))
                    track.counted = new.counted = True
                    if 0 <= self._line.position(point.box.centre) <= 1:
                        direction = 0 if new.side > 0 else 1
                        self._pending.append(Crossing(track, point, direction, new.velocity))

    def _continues(self, lost: Track, lost_box: Box, new: Track) -> bool:
        """Whether a new track past the line continues one that was lost before it."""
        line = self._line
        if new.counted or new.side * lost.side != -1 or new.travelled_sizes < 0.6:
            return False
        if new.path[0].time_s < new.born_s or abs(new.born_s - lost.last_seen_s) > 1:
            return False
        onward = all(new.side * line.across(each.displacement) > 0 for each in (lost, new))
        gap = max(abs(line.offset(box.centre)) for box in (lost_box, new.path[0].box))
        length, width = lost_box.extent(line.normal), lost_box.extent(line.tangent)
        near = gap < 3 * length and _lateral_gap(lost_box, new.box, line) < 0.5 * width
        return onward and near and 0.6 < new.box.size / lost_box.size < 1.6

    def _was_born_near(self, track: Track, crossed: TrackPoint) -> bool:
        """Whether a track split off near enough to the line to trust its inherited path."""
        past = abs(self._line.offset(track.box.centre)) / track.box.extent(self._line.normal)
        return past < (2 if track.born_s - crossed.time_s < _MAX_BACKDATE_S else 0.7)

    def _decide(self, until_s: float) -> list[Crossing]:
        self._pending.sort(key=lambda crossing: crossing.point.time_s)
        decided = []
        while self._pending and self._pending[0].point.time_s <= until_s:
            crossing = self._pending.pop(0)
            if self._filter.accepts(crossing, self._pending):
                decided.append(crossing)
        return decided


def _interpolate(first: TrackPoint, second: TrackPoint, share: float) -> TrackPoint:
    (x, y), (dx, dy) = first.displacement, minus(second.displacement, first.displacement)
    return first._replace(
        time_s=first.time_s + share * (second.time_s - first.time_s),
        frame=round(first.frame + share * (second.frame - first.frame)),
        box=first.box.towards(second.box, share),
        displacement=(x + share * dx, y + share * dy),
    )
