"""Multi-object tracking: optical flow predicts, and blobs and detections correct."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations, count, permutations
from typing import NamedTuple

import cv2
import numpy as np

from kerbwatch.camera.detector import Detection
from kerbwatch.camera.geometry import Box, Image, Line, Point, hull, share_set
from kerbwatch.camera.motion import REACH, Blob, Change, is_in_reach

_POINTS = 20
_MIN_POINTS = 4
_MARGIN = 40


_PATH_STEPS = 150
_TRUST_DETECTION_S = 0.7
_SCORE_TO_BELIEVE = 0.6

_HIDDEN_S = 1.0
_PARKED_S = 300.0
_MAX_TRACKS = 100

_STEPS_TO_SPLIT = 3

_SURE_SCORE = 0.3


class Move(NamedTuple):
    dx: float
    dy: float
    zoom: float


def follow(
    before: Change, after: Change, boxes: Sequence[Box], guesses: Sequence[Point]
) -> list[Move | None]:
    """None for a box that could not be followed. `guesses` are the expected moves."""
    groups = [_points(before, box, boxes) for box in boxes]
    if not sum(map(len, groups)):
        return [None] * len(boxes)
    starts = np.concatenate(groups)
    expected = np.repeat(np.array(guesses, np.float32), [len(group) for group in groups], axis=0)
    rows, columns = hull(boxes).grown(_MARGIN + float(np.abs(expected).max())).pixels()
    first, second = before.cutout[rows, columns], after.cutout[rows, columns]
    corner = np.array([columns.start, rows.start], np.float32)
    ends, found = _flow(first, second, starts - corner, starts - corner + expected)
    returns, found_back = _flow(second, first, ends, ends - expected)
    ends, returns = ends + corner, returns + corner
    slack = 1 + 0.1 * np.linalg.norm(ends - starts, axis=1)
    good = found & found_back & (np.linalg.norm(returns - starts, axis=1) < slack)
    moves, at = [], 0
    for box, group in zip(boxes, groups, strict=True):
        own = np.s_[at : at + len(group)]
        moves.append(_common_move(box, group[good[own]], ends[own][good[own]]))
        at += len(group)
    return moves


def _points(change: Change, box: Box, boxes: Sequence[Box]) -> Image:
    """Spread over its edges, and away from the boxes that overlap it."""
    rows, columns = box.pixels()
    mask = change.edges[rows, columns]
    if np.count_nonzero(mask) < _POINTS:
        mask = change.changed[rows, columns]
    if others := [other for other in boxes if other is not box and box.overlap(other)]:
        alone = mask.copy()
        for other in others:
            alone[other.moved(-columns.start, -rows.start).pixels()] = 0
        if np.count_nonzero(alone) > 0.2 * np.count_nonzero(mask):
            mask = alone
    found = cv2.findNonZero(mask) if mask.size else None
    if found is None:
        return np.zeros((0, 2), np.float32)
    step = math.ceil(len(found) / min(_POINTS, 6 + box.size / 2))
    chosen: Image = found.reshape(-1, 2)[step // 2 :: step] + np.array((columns.start, rows.start))
    return chosen.astype(np.float32)


def _flow(first: Image, second: Image, starts: Image, guesses: Image) -> tuple[Image, Image]:
    ends, found, _ = cv2.calcOpticalFlowPyrLK(
        first,
        second,
        starts,
        guesses,
        winSize=(8, 8),
        maxLevel=3,
        criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.03),
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        minEigThreshold=1e-5,
    )
    return ends.reshape(-1, 2), found.ravel() == 1


def _common_move(box: Box, starts: Image, ends: Image) -> Move | None:
    count = len(starts)
    if count < _MIN_POINTS:
        return None
    starts, ends = starts.view(np.complex64).ravel(), ends.view(np.complex64).ravel()
    shifts = ends - starts
    alike = abs(shifts[:, None] - shifts) < 1 + 0.3 * abs(shifts)[:, None]
    agreeing = alike[alike.sum(axis=1).argmax()]
    starts, ends = starts[agreeing], ends[agreeing]
    count = len(starts)
    if count < _MIN_POINTS:
        return None
    start, end = complex(starts.sum()) / count, complex(ends.sum()) / count
    starts, ends = starts - start, ends - end
    # Points that lie close together say little of size, so the zoom leans towards 1.
    lean = (0.08 * box.size) ** 2 * count
    zoom = float((np.vdot(starts, ends).real + lean) / (np.vdot(starts, starts).real + lean))
    zoom = min(max(zoom, 0.8), 1.25)
    shift = end - start + (zoom - 1) * (complex(*box.centre) - start)
    return Move(shift.real, shift.imag, zoom)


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


class Tracker:
    change: Change  # of the latest step

    def __init__(self, bounds: Box, line: Line) -> None:
        self.tracks: list[Track] = []
        self._bounds, self._line = bounds, line
        self._numbers = count()
        self.time_s = self.step_s = 0.0

    def advance(self, change: Change, time_s: float, step_s: float) -> None:
        self.time_s, self.step_s = time_s, step_s
        if self.tracks:
            boxes = [track.box for track in self.tracks]
            guesses = [(t.velocity[0] * step_s, t.velocity[1] * step_s) for t in self.tracks]
            moves = follow(self.change, change, boxes, guesses)
            for track, move in zip(self.tracks, moves, strict=True):
                track.advance(move if self._is_credible(track, move) else None, step_s, time_s)
                track.box = track.box.clipped(self._bounds)
        self.change = change
        self.tracks = [track for track in self.tracks if not self._has_left(track)]

    def _has_left(self, track: Track) -> bool:
        at_border = any(
            edge == border for edge, border in zip(track.box, self._bounds, strict=True)
        )
        least = max(2, 0.2 * track.largest) if at_border and track.travelled > 0.7 else 2
        return min(track.box.width, track.box.height) <= least

    def _is_credible(self, track: Track, move: Move | None) -> bool:
        """A vehicle that is hidden must not leave with the one that hides it."""
        if move is None or track.travelled < 0.5 or track.steps < 4:
            return True
        jolt = math.dist((move.dx / self.step_s, move.dy / self.step_s), track.velocity)
        if jolt > 1.4 * track.speed > 1.5 * track.box.size:
            return False
        crowded = any(
            other is not track and track.box.share_in(other.box) > 0.3 for other in self.tracks
        )
        return not crowded or jolt < 0.8 * track.speed + 0.7 * track.box.size

    def start(self, box: Box, parent: Track | None = None) -> Track:
        number = next(self._numbers)
        track = parent.offshoot(number, box) if parent else Track(number, box, self.time_s)
        track.measured, track.moved_s, track.born_s = box, self.time_s, self.time_s
        self.tracks.append(track)
        return track

    def close_step(self, frame: int) -> None:
        for first, second in combinations(sorted(self.tracks, key=_standing), 2):
            twins = first.box.iou(second.box) > 0.65 and first.moves_with(second)
            if twins and not first.heir and not second.heir:
                second.heir = first
        alive = [track for track in self.tracks if not track.heir and self._is_alive(track)]
        self.tracks = sorted(alive, key=_standing)[:_MAX_TRACKS]
        for track in self.tracks:
            track.record(self.time_s, frame)

    def _is_alive(self, track: Track) -> bool:
        if not is_in_reach(track.box, self._line, 1.2 * REACH):
            return False
        proven = track.travelled > 0.5 or track.is_detected
        patience_s = _HIDDEN_S if proven else 1.5 * self.step_s
        if track.is_detected and track.speed < 0.5 * track.box.size:
            patience_s = 2 * _HIDDEN_S  # the detector looks less often at one that waits
        return self.time_s - track.seen_s <= patience_s and self.time_s - track.moved_s < _PARKED_S

    def held(self) -> list[Box]:
        """Where the background must not learn: on vehicles, moving or waiting."""
        return [
            track.box
            for track in self.tracks
            if (track.is_detected and track.misses < 3)
            or (track.travelled > 0.7 and track.bodily > 0.4)
        ]


def _standing(track: Track) -> tuple[bool, int, int]:
    return not track.is_detected, -track.steps, track.number


def match_blobs(tracker: Tracker, blobs: Sequence[Blob]) -> None:
    homes: dict[Blob, list[Track]] = defaultdict(list)
    for track in tracker.tracks:
        if home := _home(track, blobs):
            homes[home].append(track)
    spare = [blob for blob in blobs if blob not in homes]
    for blob, residents in homes.items():
        residents = _without_fragments(tracker, residents, blob)
        for track in residents:
            _note(tracker, track, blob)
        first = residents[0]
        met = first.alone > 0.7 and first.flowed and blob.box.area > 1.6 * first.box.area
        first.swollen = first.swollen + 1 if met else 0
        if len(residents) > 1 or first.follows_detector(tracker.time_s) or 0 < first.swollen < 4:
            _share(tracker, blob, residents)
        else:
            _fit(tracker, first, blob, spare)
    for blob in spare:
        if not any(blob.box.share_in(track.box) > 0.6 for track in tracker.tracks):
            _note(tracker, _lost_near(tracker, blob) or tracker.start(blob.box), blob)
    for first, second in permutations(tracker.tracks, 2):
        if first.patch is not None and first.patch == second.patch:
            first.joined[second.number] += 1


def _note(tracker: Tracker, track: Track, blob: Blob) -> None:
    track.sightings += 1
    share = max(1 / track.sightings, 0.1)
    track.bodily += share * (blob.bodily - track.bodily)
    track.fill += share * (blob.fill - track.fill)
    track.at_night = tracker.change.lamps is not None
    if tracker.change.lamps is not None:
        lit = share_set(tracker.change.lamps, track.box) > 0
        track.lamps += share * (lit - track.lamps)
    track.seen_s, track.patch = tracker.time_s, blob.patch


def _without_fragments(tracker: Tracker, residents: list[Track], blob: Blob) -> list[Track]:
    """Tracks that meet in one blob stay apart only if each has shown itself a vehicle."""
    kept: list[Track] = []
    for track in sorted(residents, key=lambda t: (not t.is_detected, -t.box.iou(blob.box))):
        if whole := next((other for other in kept if _is_part_of(track, other)), None):
            track.heir = whole
            tracker.tracks.remove(track)
        else:
            kept.append(track)
    return kept


def _fit(tracker: Tracker, track: Track, blob: Blob, spare: list[Blob]) -> None:
    pieces = [piece for piece in spare if piece.box.share_in(track.box) > 0.6]
    near = blob.box.grown(0.3 * blob.box.size)
    large = [p for p in pieces if p.box.area > 0.2 * blob.box.area or not p.box.overlap(near)]
    track.apart = track.apart + 1 if large else 0
    if track.apart >= _STEPS_TO_SPLIT:
        for piece in large:
            _note(tracker, tracker.start(piece.box, track), piece)
        track.box, track.apart = blob.box, 0
    else:
        whole = hull([blob.box, *(piece.box for piece in pieces)])
        track.correct(whole, 0.6 if whole.iou(track.box) > 0.5 else 0.35, tracker.step_s)
        track.alone += track.speed * tracker.step_s / track.box.size
    spare[:] = [piece for piece in spare if piece not in pieces]


def _share(tracker: Tracker, blob: Blob, residents: list[Track]) -> None:
    """Each edge of the blob belongs to the track that is nearest to it."""
    around = hull(track.box for track in residents)
    for track in residents:
        if track.follows_detector(tracker.time_s):
            if not track.flowed and len(residents) == 1 and blob.box.iou(track.box) > 0.3:
                track.correct(blob.box, 0.5, tracker.step_s)
            continue
        edges = [
            outer if own == shared and abs(outer - own) < 0.5 * track.box.size else own
            for own, shared, outer in zip(track.box, around, blob.box, strict=True)
        ]
        target = Box(*edges).clipped(blob.box)
        if target.area > 0.3 * track.box.area:
            track.box = track.box.towards(target, 0.4)
    rest = _largest_rest(blob.box, around)
    if (
        min(rest.width, rest.height) > 0.7 * min(track.box.size for track in residents)
        and share_set(tracker.change.solid, rest) > 0.35
        and not any(rest.share_in(track.box) > 0.3 for track in tracker.tracks)
    ):
        _note(tracker, tracker.start(rest), blob)


def _lost_near(tracker: Tracker, blob: Blob) -> Track | None:
    """The track that went unseen where this blob now is: too fast for flow, or hidden."""
    near = [
        track
        for track in tracker.tracks
        if track.patch is None
        and 0.4 < blob.box.area / track.box.area < 2.5
        and math.dist(track.box.centre, blob.box.centre)
        < track.box.size * (1.6 if track.steps <= 2 else 0.9)
    ]
    if not near:
        return None
    track = min(near, key=lambda track: math.dist(track.box.centre, blob.box.centre))
    track.flowed = track.steps > 2 and tracker.time_s - track.seen_s > 1.5 * tracker.step_s
    track.correct(blob.box, 1, tracker.step_s)
    return track


def _home(track: Track, blobs: Sequence[Blob]) -> Blob | None:
    box = track.box
    touching = [
        blob for blob in blobs if box.overlap(blob.box) > 0.35 * min(box.area, blob.box.area)
    ]
    home = max(touching, key=lambda blob: box.iou(blob.box), default=None)
    if home is None or home.box.area < 0.08 * box.area:
        return None
    # A vehicle does not turn into a streak of kerb that its box happens to cover.
    fits = max(box.share_in(home.box), home.box.share_in(box)) > 0.5 or box.iou(home.box) > 0.25
    return home if fits or track.travelled < 0.7 else None


def _is_part_of(track: Track, whole: Track) -> bool:
    if track.is_detected:
        return False
    going = track.travelled > 0.3 or (track.flowed and track.speed > track.box.size)
    if going and not track.moves_with(whole):
        return False
    if track.box.share_in(whole.box) > 0.7:
        return True
    if whole.is_detected:
        return track.box.area < 0.25 * whole.box.area and track.alone < 1
    return min(track.alone, whole.alone) < 0.7 or track.box.area < 0.15 * whole.box.area


def _largest_rest(box: Box, taken: Box) -> Box:
    taken = taken.clipped(box)
    strips = (
        box._replace(right=taken.left),
        box._replace(left=taken.right),
        box._replace(bottom=taken.top),
        box._replace(top=taken.bottom),
    )
    return max(strips, key=lambda strip: min(strip.width, strip.height))


def match_detections(
    tracker: Tracker, found: Sequence[Detection], window: Box, bodies: Image
) -> None:
    watched = [track for track in tracker.tracks if track.box.share_in(window) > 0.7]
    for track in watched:
        track.looks += 1
        track.misses += 1
        track.looked_s, track.looked_at = tracker.time_s, track.carried
    pairs = [
        (track.box.iou(each.box) + 0.15 * track.is_detected + 0.2 * each.score, track, each)
        for track in tracker.tracks
        for each in found
        if track.box.iou(each.box) > 0.25
    ]
    spare = list(found)
    for _, track, each in sorted(pairs, key=lambda pair: -pair[0]):
        if each in spare and track.detected_s < tracker.time_s:
            spare.remove(each)
            if track.is_detected or _is_moving_body(tracker, each, bodies):
                if each.score > _SURE_SCORE or track.box.iou(each.box) > 0.5:
                    share = 0.75 if track.is_detected else 1
                    track.box, track.measured = track.box.towards(each.box, share), each.box
                track.vote(each, tracker.time_s)
    for each in spare:
        if each.score > _SURE_SCORE and _is_moving_body(tracker, each, bodies):
            _start_detected(tracker, each)
    confirmed = [track for track in tracker.tracks if track.detected_s == tracker.time_s]
    for first, second in permutations(confirmed, 2):
        first.beside[second.number] += 1
    for track in (track for track in watched if track not in confirmed and not track.heir):
        for other in confirmed:
            unproven = track.beside[other.number] < 2 or track.misses >= 3
            if unproven and track.box.share_in(other.box) > 0.6 and track.moves_with(other):
                track.heir = other


def _is_moving_body(tracker: Tracker, detection: Detection, bodies: Image) -> bool:
    """Parked cars have not changed, and glare has no body."""
    changed = share_set(tracker.change.changed, detection.box)
    sure = detection.score > 0.6 and tracker.change.lamps is None
    return changed > 0.25 and (sure or share_set(bodies, detection.box) > 0.12)


def _start_detected(tracker: Tracker, detection: Detection) -> None:
    box = detection.box
    held = [track.box for track in tracker.tracks if track.detected_s == tracker.time_s]
    if sum(box.overlap(other) for other in held) > 0.7 * box.area and detection.score < 0.5:
        return
    touching = [t for t in tracker.tracks if max(box.share_in(t.box), t.box.share_in(box)) > 0.5]
    parent = max(touching, key=lambda track: box.overlap(track.box), default=None)
    track = tracker.start(box, parent)
    track.vote(detection, tracker.time_s)
    track.looks, track.looked_s, track.looked_at = 1, tracker.time_s, track.carried
    if parent and parent.detected_s < tracker.time_s and not parent.is_detected:
        parent.heir = track
        tracker.tracks.remove(parent)
