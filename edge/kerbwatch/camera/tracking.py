"""Multi-object tracking, with one track for each vehicle.

In each step, optical flow predicts the tracks' boxes. Then blobs, and detections if the detector
ran, are associated with the tracks and correct them.
"""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations, count, permutations
from typing import NamedTuple

import cv2
import numpy as np

from kerbwatch.camera.detector import Detection
from kerbwatch.camera.geometry import Box, Image, Line, Point, hull, mask_coverage, minus
from kerbwatch.camera.motion import RANGE_SIZES, Blob, Foreground, is_in_range

# Optical flow
_MIN_POINTS, _MAX_POINTS = 4, 20  # in a box
_SEARCH_MARGIN_PX = 40

# Tracks
_MAX_PATH_POINTS = 150
_MAX_TRACKS = 100
_MAX_LOST_S = 1.0
_MAX_STATIONARY_S = 300.0
_STEPS_TO_SPLIT = 3

# Detections
_HIGH_SCORE = 0.3  # only such a detection may start a track
_MIN_TOTAL_SCORE = 0.6  # over a track's life, for it to count as detected
_TRUST_DETECTION_S = 0.7


class _Motion(NamedTuple):
    dx: float
    dy: float
    zoom: float


def _estimate_motions(
    before: Foreground, after: Foreground, boxes: Sequence[Box], guesses: Sequence[Point]
) -> list[_Motion | None]:
    """Estimates each box's motion by Lucas-Kanade flow with a forward-backward check.

    `guesses` are the expected shifts. The result is None for a box that could not be followed.
    """
    groups = [_flow_points(before, box, boxes) for box in boxes]
    if not sum(map(len, groups)):
        return [None] * len(boxes)
    starts = np.concatenate(groups)
    expected = np.repeat(np.array(guesses, np.float32), [len(group) for group in groups], axis=0)
    rows, columns = hull(boxes).grown(_SEARCH_MARGIN_PX + float(np.abs(expected).max())).pixels()
    first, second = before.flow_image[rows, columns], after.flow_image[rows, columns]
    corner = np.array([columns.start, rows.start], np.float32)
    ends, found = _lucas_kanade(first, second, starts - corner, starts - corner + expected)
    returns, found_back = _lucas_kanade(second, first, ends, ends - expected)
    ends, returns = ends + corner, returns + corner
    tolerance = 1 + 0.1 * np.linalg.norm(ends - starts, axis=1)
    good = found & found_back & (np.linalg.norm(returns - starts, axis=1) < tolerance)
    motions, at = [], 0
    for box, group in zip(boxes, groups, strict=True):
        own = np.s_[at : at + len(group)]
        motions.append(_fit_motion(box, group[good[own]], ends[own][good[own]]))
        at += len(group)
    return motions


def _flow_points(foreground: Foreground, box: Box, boxes: Sequence[Box]) -> Image:
    """Samples points to follow on a box's edge pixels, avoiding the boxes that overlap it."""
    rows, columns = box.pixels()
    mask = foreground.edges[rows, columns]
    if np.count_nonzero(mask) < _MAX_POINTS:
        mask = foreground.mask[rows, columns]
    if others := [other for other in boxes if other is not box and box.overlap(other)]:
        exclusive = mask.copy()
        for other in others:
            exclusive[other.moved(-columns.start, -rows.start).pixels()] = 0
        if np.count_nonzero(exclusive) > 0.2 * np.count_nonzero(mask):
            mask = exclusive
    found = cv2.findNonZero(mask) if mask.size else None
    if found is None:
        return np.zeros((0, 2), np.float32)
    step = math.ceil(len(found) / min(_MAX_POINTS, 6 + box.size / 2))
    chosen: Image = found.reshape(-1, 2)[step // 2 :: step] + np.array((columns.start, rows.start))
    return chosen.astype(np.float32)


def _lucas_kanade(
    first: Image, second: Image, starts: Image, guesses: Image
) -> tuple[Image, Image]:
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


def _fit_motion(box: Box, starts: Image, ends: Image) -> _Motion | None:
    """Fits a shift and a zoom to the largest set of points that move alike."""
    count = len(starts)
    if count < _MIN_POINTS:
        return None
    starts, ends = starts.view(np.complex64).ravel(), ends.view(np.complex64).ravel()
    shifts = ends - starts
    alike = abs(shifts[:, None] - shifts) < 1 + 0.3 * abs(shifts)[:, None]
    inliers = alike[alike.sum(axis=1).argmax()]
    starts, ends = starts[inliers], ends[inliers]
    count = len(starts)
    if count < _MIN_POINTS:
        return None
    start, end = complex(starts.sum()) / count, complex(ends.sum()) / count
    starts, ends = starts - start, ends - end
    # Points that lie close together say little of size, so the zoom is regularised towards 1.
    prior = (0.08 * box.size) ** 2 * count
    zoom = float((np.vdot(starts, ends).real + prior) / (np.vdot(starts, starts).real + prior))
    zoom = min(max(zoom, 0.8), 1.25)
    shift = end - start + (zoom - 1) * (complex(*box.centre) - start)
    return _Motion(shift.real, shift.imag, zoom)


class TrackPoint(NamedTuple):
    time_s: float
    frame: int
    box: Box
    displacement: Point
    measurement: Box | None


@dataclass(eq=False)
class Track:
    """One moving object. Distances are in the view's pixels, or in sizes of its own box."""

    number: int
    box: Box
    last_seen_s: float
    velocity: Point = (0.0, 0.0)  # pixels a second
    displacement: Point = (0.0, 0.0)  # the sum of its moves; a box that jumps adds nothing
    measurement: Box | None = None  # the blob or detection of this step, if it had one to itself
    path: deque[TrackPoint] = field(default_factory=lambda: deque(maxlen=_MAX_PATH_POINTS))
    has_flow: bool = False  # optical flow followed it in this step
    age: int = 0  # steps
    born_s: float = 0.0  # any earlier path is inherited from the track that it split from
    last_moved_s: float = 0.0
    max_size: float = 1.0
    travelled_sizes: float = 0.0  # the furthest that it has been from its start
    max_heights_per_s: float = 0.0  # its highest sustained speed, which tells a pedestrian
    merged_into: "Track | None" = None  # the track of which it proved a fragment or duplicate
    # From blobs:
    blob_hits: int = 0
    objectness: float = 0.0  # running share of its blobs that were objects, not shadow or glare
    fill_ratio: float = 0.0  # running mean
    lamp_share: float = 0.0  # running share of steps with a lamp in its box
    at_night: bool = False
    isolated_sizes: float = 0.0  # distance travelled with a blob to itself
    split_steps: int = 0  # steps in a row in which its blob was in pieces
    merged_steps: int = 0  # steps in a row in which its blob was far larger than its box
    region: int | None = None  # the foreground region of its blob in this step
    # Steps in one region with another track, by that track's number.
    connected_steps: Counter[int] = field(default_factory=Counter)
    # From the detector:
    votes: dict[str, float] = field(default_factory=dict)  # total score by label
    is_detected: bool = False
    detector_runs: int = 0  # runs whose window held it
    detector_hits: int = 0
    detector_misses: int = 0  # runs since the last hit
    # Runs that found both this and another track, by that track's number.
    co_detections: Counter[int] = field(default_factory=Counter)
    last_run_s: float = -math.inf
    last_run_at: Point = (0.0, 0.0)  # its displacement then
    last_detected_s: float = -math.inf
    last_detected_at: Point = (0.0, 0.0)  # its displacement then
    # From line crossing:
    side: int = 0  # the sign of its offset from the line; 0 until that is known
    counted: bool = False

    @property
    def speed(self) -> float:
        return math.hypot(*self.velocity)

    @property
    def has_lamps(self) -> bool:
        return self.lamp_share > 0.6

    def follows_detector(self, time_s: float) -> bool:
        """Whether a recent detection sets its box, which blobs then leave alone."""
        moved = math.dist(self.displacement, self.last_detected_at)
        if not self.is_detected or moved > 1.2 * self.box.size:
            return False
        recent = time_s - self.last_detected_s < _TRUST_DETECTION_S
        return recent or self.last_run_s == self.last_detected_s

    def moves_with(self, other: "Track") -> bool:
        tolerance = 0.3 * max(self.speed, other.speed) + 0.1 * min(self.box.size, other.box.size)
        return math.dist(self.velocity, other.velocity) <= tolerance

    def predict(self, motion: _Motion | None, step_s: float, time_s: float) -> None:
        """Moves the box by optical flow, or at constant velocity where there is none."""
        (vx, vy), (x, y) = self.velocity, self.box.centre
        dx, dy, zoom = motion or (vx * step_s, vy * step_s, 1.0)
        self.box = Box.around((x + dx, y + dy), self.box.width * zoom, self.box.height * zoom)
        self.has_flow, self.measurement, self.region = motion is not None, None, None
        self.displacement = self.displacement[0] + dx, self.displacement[1] + dy
        gain = 1.0 if self.age <= 1 else 0.6
        self.velocity = vx + gain * (dx / step_s - vx), vy + gain * (dy / step_s - vy)
        if self.speed > 0.15 * self.box.size:
            self.last_moved_s = time_s

    def correct(self, box: Box, gain: float, step_s: float) -> None:
        """Pulls the box towards a measurement, which without flow also corrects the velocity."""
        if not self.has_flow and self.age:
            dx = _common_shift(box.left - self.box.left, box.right - self.box.right)
            dy = _common_shift(box.top - self.box.top, box.bottom - self.box.bottom)
            self.velocity = (
                self.velocity[0] + 0.7 * dx / step_s,
                self.velocity[1] + 0.7 * dy / step_s,
            )
            self.displacement = self.displacement[0] + dx, self.displacement[1] + dy
            gain = max(gain, 0.8)
        self.box, self.measurement = self.box.towards(box, gain), box

    def vote(self, detection: Detection, time_s: float) -> None:
        self.votes[detection.label] = self.votes.get(detection.label, 0) + detection.score
        self.detector_hits += 1
        self.is_detected = sum(self.votes.values()) >= _MIN_TOTAL_SCORE
        self.last_detected_s = self.last_seen_s = time_s
        self.last_detected_at, self.detector_misses = self.displacement, 0

    def record(self, time_s: float, frame: int) -> None:
        """Ends the step: updates the track's statistics and adds a point to its path."""
        self.age += 1
        for by_track in (self.connected_steps, self.co_detections):
            if len(by_track) > _MAX_PATH_POINTS:  # a swaying branch can keep its track for days
                by_track.clear()
        self.max_size = max(self.max_size, self.box.size)
        sizes = math.hypot(*self.displacement) / self.max_size
        self.travelled_sizes = max(self.travelled_sizes, sizes)
        if len(self.path) > 10 and self.last_moved_s < self.path[-10].time_s:
            self.path.pop()  # a wait at the lights must not push the approach out of the path
        self.path.append(TrackPoint(time_s, frame, self.box, self.displacement, self.measurement))
        if len(self.path) > 4:
            earlier = self.path[-5]
            speed = math.dist(earlier.displacement, self.displacement) / (time_s - earlier.time_s)
            height = max(self.box.height, earlier.box.height, 1)
            self.max_heights_per_s = max(self.max_heights_per_s, speed / height)

    def split_off(self, number: int, box: Box) -> "Track":
        """Returns a track for a part of this one, with this one's path shifted onto it."""
        part = Track(number, box, self.last_seen_s, self.velocity, self.displacement, box)
        part.has_flow, part.age, part.last_moved_s = True, self.age, self.last_moved_s
        part.travelled_sizes, part.max_heights_per_s = self.travelled_sizes, self.max_heights_per_s
        part.objectness, part.fill_ratio = self.objectness, self.fill_ratio
        part.lamp_share = self.lamp_share
        for point in self.path:
            back = minus(point.displacement, self.displacement)
            part.path.append(point._replace(box=box.moved(*back), measurement=None))
        return part


def _common_shift(first: float, second: float) -> float:
    """Returns the shift common to two opposite edges: a box that only grows has not moved."""
    return min(first, second, key=abs) if first * second > 0 else 0.0


class Tracker:
    """Starts, predicts and ends the tracks."""

    foreground: Foreground  # of the latest step

    def __init__(self, bounds: Box, line: Line) -> None:
        self.tracks: list[Track] = []
        self._bounds, self._line = bounds, line
        self._numbers = count()
        self.time_s = self.step_s = 0.0

    def predict(self, foreground: Foreground, time_s: float, step_s: float) -> None:
        self.time_s, self.step_s = time_s, step_s
        if self.tracks:
            boxes = [track.box for track in self.tracks]
            guesses = [(t.velocity[0] * step_s, t.velocity[1] * step_s) for t in self.tracks]
            motions = _estimate_motions(self.foreground, foreground, boxes, guesses)
            for track, motion in zip(self.tracks, motions, strict=True):
                track.predict(motion if self._is_plausible(track, motion) else None, step_s, time_s)
                track.box = track.box.clipped(self._bounds)
        self.foreground = foreground
        self.tracks = [track for track in self.tracks if not self._has_left(track)]

    def _has_left(self, track: Track) -> bool:
        at_border = any(
            edge == border for edge, border in zip(track.box, self._bounds, strict=True)
        )
        min_side = max(2, 0.2 * track.max_size) if at_border and track.travelled_sizes > 0.7 else 2
        return min(track.box.width, track.box.height) <= min_side

    def _is_plausible(self, track: Track, motion: _Motion | None) -> bool:
        """Rejects a sudden change of velocity, so that an occluder cannot drag a track off."""
        if motion is None or track.travelled_sizes < 0.5 or track.age < 4:
            return True
        velocity = motion.dx / self.step_s, motion.dy / self.step_s
        velocity_change = math.dist(velocity, track.velocity)
        if velocity_change > 1.4 * track.speed > 1.5 * track.box.size:
            return False
        crowded = any(
            other is not track and track.box.share_in(other.box) > 0.3 for other in self.tracks
        )
        return not crowded or velocity_change < 0.8 * track.speed + 0.7 * track.box.size

    def start(self, box: Box, parent: Track | None = None) -> Track:
        number = next(self._numbers)
        track = parent.split_off(number, box) if parent else Track(number, box, self.time_s)
        track.measurement, track.last_moved_s, track.born_s = box, self.time_s, self.time_s
        self.tracks.append(track)
        return track

    def end_step(self, frame: int) -> None:
        """Merges duplicate tracks, drops dead ones and records the rest."""
        for first, second in combinations(sorted(self.tracks, key=_priority), 2):
            duplicates = first.box.iou(second.box) > 0.65 and first.moves_with(second)
            if duplicates and not first.merged_into and not second.merged_into:
                second.merged_into = first
        alive = [track for track in self.tracks if not track.merged_into and self._is_alive(track)]
        self.tracks = sorted(alive, key=_priority)[:_MAX_TRACKS]
        for track in self.tracks:
            track.record(self.time_s, frame)

    def _is_alive(self, track: Track) -> bool:
        if not is_in_range(track.box, self._line, 1.2 * RANGE_SIZES):
            return False
        established = track.travelled_sizes > 0.5 or track.is_detected
        max_lost_s = _MAX_LOST_S if established else 1.5 * self.step_s
        if track.is_detected and track.speed < 0.5 * track.box.size:
            max_lost_s = 2 * _MAX_LOST_S  # the detector runs less often on a waiting vehicle
        lost_s, stationary_s = self.time_s - track.last_seen_s, self.time_s - track.last_moved_s
        return lost_s <= max_lost_s and stationary_s < _MAX_STATIONARY_S

    def vehicle_boxes(self) -> list[Box]:
        """Returns the boxes of moving or waiting vehicles, which the background must not learn."""
        return [
            track.box
            for track in self.tracks
            if (track.is_detected and track.detector_misses < 3)
            or (track.travelled_sizes > 0.7 and track.objectness > 0.4)
        ]


def _priority(track: Track) -> tuple[bool, int, int]:
    return not track.is_detected, -track.age, track.number


def associate_blobs(tracker: Tracker, blobs: Sequence[Blob]) -> None:
    """Associates blobs with tracks, corrects those tracks, and starts new ones.

    Blobs merge and split far more often than vehicles do, so several tracks may share a blob, and
    one track may cover several.
    """
    tracks_by_blob: dict[Blob, list[Track]] = defaultdict(list)
    for track in tracker.tracks:
        if best := _best_blob(track, blobs):
            tracks_by_blob[best].append(track)
    unmatched = [blob for blob in blobs if blob not in tracks_by_blob]
    for blob, tracks in tracks_by_blob.items():
        tracks = _merge_fragments(tracker, tracks, blob)
        for track in tracks:
            _record_hit(tracker, track, blob)
        first = tracks[0]
        oversize = blob.box.area > 1.6 * first.box.area
        has_merged = oversize and first.isolated_sizes > 0.7 and first.has_flow
        first.merged_steps = first.merged_steps + 1 if has_merged else 0
        if len(tracks) > 1 or first.follows_detector(tracker.time_s) or 0 < first.merged_steps < 4:
            _correct_merged(tracker, blob, tracks)
        else:
            _correct_single(tracker, first, blob, unmatched)
    for blob in unmatched:
        if not any(blob.box.share_in(track.box) > 0.6 for track in tracker.tracks):
            _record_hit(tracker, _recover_lost(tracker, blob) or tracker.start(blob.box), blob)
    for first, second in permutations(tracker.tracks, 2):
        if first.region is not None and first.region == second.region:
            first.connected_steps[second.number] += 1


def _record_hit(tracker: Tracker, track: Track, blob: Blob) -> None:
    track.blob_hits += 1
    gain = max(1 / track.blob_hits, 0.1)
    track.objectness += gain * (blob.is_object - track.objectness)
    track.fill_ratio += gain * (blob.fill_ratio - track.fill_ratio)
    track.at_night = tracker.foreground.lamps is not None
    if tracker.foreground.lamps is not None:
        lit = mask_coverage(tracker.foreground.lamps, track.box) > 0
        track.lamp_share += gain * (lit - track.lamp_share)
    track.last_seen_s, track.region = tracker.time_s, blob.region


def _merge_fragments(tracker: Tracker, tracks: list[Track], blob: Blob) -> list[Track]:
    """Of the tracks that share a blob, merges the fragments and returns the others."""
    kept: list[Track] = []
    for track in sorted(tracks, key=lambda t: (not t.is_detected, -t.box.iou(blob.box))):
        if whole := next((other for other in kept if _is_fragment_of(track, other)), None):
            track.merged_into = whole
            tracker.tracks.remove(track)
        else:
            kept.append(track)
    return kept


def _correct_single(tracker: Tracker, track: Track, blob: Blob, unmatched: list[Blob]) -> None:
    """Corrects a blob's only track, and splits it if the blob stays in pieces.

    Takes the pieces out of `unmatched`.
    """
    pieces = [piece for piece in unmatched if piece.box.share_in(track.box) > 0.6]
    near = blob.box.grown(0.3 * blob.box.size)
    large = [p for p in pieces if p.box.area > 0.2 * blob.box.area or not p.box.overlap(near)]
    track.split_steps = track.split_steps + 1 if large else 0
    if track.split_steps >= _STEPS_TO_SPLIT:
        for piece in large:
            _record_hit(tracker, tracker.start(piece.box, track), piece)
        track.box, track.split_steps = blob.box, 0
    else:
        whole = hull([blob.box, *(piece.box for piece in pieces)])
        track.correct(whole, 0.6 if whole.iou(track.box) > 0.5 else 0.35, tracker.step_s)
        track.isolated_sizes += track.speed * tracker.step_s / track.box.size
    unmatched[:] = [piece for piece in unmatched if piece not in pieces]


def _correct_merged(tracker: Tracker, blob: Blob, tracks: list[Track]) -> None:
    """Corrects the tracks in a merged blob, each by the blob's edges that are nearest to it.

    A large part of the blob that no track covers starts a new track.
    """
    around = hull(track.box for track in tracks)
    for track in tracks:
        if track.follows_detector(tracker.time_s):
            if not track.has_flow and len(tracks) == 1 and blob.box.iou(track.box) > 0.3:
                track.correct(blob.box, 0.5, tracker.step_s)
            continue
        edges = [
            outer if own == shared and abs(outer - own) < 0.5 * track.box.size else own
            for own, shared, outer in zip(track.box, around, blob.box, strict=True)
        ]
        target = Box(*edges).clipped(blob.box)
        if target.area > 0.3 * track.box.area:
            track.box = track.box.towards(target, 0.4)
    uncovered = _largest_uncovered(blob.box, around)
    if (
        min(uncovered.width, uncovered.height) > 0.7 * min(track.box.size for track in tracks)
        and mask_coverage(tracker.foreground.solid, uncovered) > 0.35
        and not any(uncovered.share_in(track.box) > 0.3 for track in tracker.tracks)
    ):
        _record_hit(tracker, tracker.start(uncovered), blob)


def _recover_lost(tracker: Tracker, blob: Blob) -> Track | None:
    """Moves the nearest lost track onto the blob: it was occluded, or too fast for flow."""
    near = [
        track
        for track in tracker.tracks
        if track.region is None
        and 0.4 < blob.box.area / track.box.area < 2.5
        and math.dist(track.box.centre, blob.box.centre)
        < track.box.size * (1.6 if track.age <= 2 else 0.9)
    ]
    if not near:
        return None
    track = min(near, key=lambda track: math.dist(track.box.centre, blob.box.centre))
    track.has_flow = track.age > 2 and tracker.time_s - track.last_seen_s > 1.5 * tracker.step_s
    track.correct(blob.box, 1, tracker.step_s)
    return track


def _best_blob(track: Track, blobs: Sequence[Blob]) -> Blob | None:
    box = track.box
    touching = [
        blob for blob in blobs if box.overlap(blob.box) > 0.35 * min(box.area, blob.box.area)
    ]
    best = max(touching, key=lambda blob: box.iou(blob.box), default=None)
    if best is None or best.box.area < 0.08 * box.area:
        return None
    # A moving track must not jump to a streak of kerb that its box happens to overlap.
    fits = max(box.share_in(best.box), best.box.share_in(box)) > 0.5 or box.iou(best.box) > 0.25
    return best if fits or track.travelled_sizes < 0.7 else None


def _is_fragment_of(track: Track, whole: Track) -> bool:
    if track.is_detected:
        return False
    moving = track.travelled_sizes > 0.3 or (track.has_flow and track.speed > track.box.size)
    if moving and not track.moves_with(whole):
        return False
    if track.box.share_in(whole.box) > 0.7:
        return True
    if whole.is_detected:
        return track.box.area < 0.25 * whole.box.area and track.isolated_sizes < 1
    isolated_sizes = min(track.isolated_sizes, whole.isolated_sizes)
    return isolated_sizes < 0.7 or track.box.area < 0.15 * whole.box.area


def _largest_uncovered(box: Box, covered: Box) -> Box:
    """Returns the thickest strip of the box that lies outside `covered`."""
    covered = covered.clipped(box)
    strips = (
        box._replace(right=covered.left),
        box._replace(left=covered.right),
        box._replace(bottom=covered.top),
        box._replace(top=covered.bottom),
    )
    return max(strips, key=lambda strip: min(strip.width, strip.height))


def associate_detections(
    tracker: Tracker, detections: Sequence[Detection], window: Box, objects: Image
) -> None:
    """Associates detections with tracks greedily by overlap, and starts or merges tracks."""
    in_window = [track for track in tracker.tracks if track.box.share_in(window) > 0.7]
    for track in in_window:
        track.detector_runs += 1
        track.detector_misses += 1
        track.last_run_s, track.last_run_at = tracker.time_s, track.displacement
    pairs = [
        (track.box.iou(each.box) + 0.15 * track.is_detected + 0.2 * each.score, track, each)
        for track in tracker.tracks
        for each in detections
        if track.box.iou(each.box) > 0.25
    ]
    unmatched = list(detections)
    for _, track, each in sorted(pairs, key=lambda pair: -pair[0]):
        if each in unmatched and track.last_detected_s < tracker.time_s:
            unmatched.remove(each)
            if track.is_detected or _is_moving_object(tracker, each, objects):
                if each.score > _HIGH_SCORE or track.box.iou(each.box) > 0.5:
                    gain = 0.75 if track.is_detected else 1
                    track.box, track.measurement = track.box.towards(each.box, gain), each.box
                track.vote(each, tracker.time_s)
    for each in unmatched:
        if each.score > _HIGH_SCORE and _is_moving_object(tracker, each, objects):
            _start_from_detection(tracker, each)
    matched = [track for track in tracker.tracks if track.last_detected_s == tracker.time_s]
    for first, second in permutations(matched, 2):
        first.co_detections[second.number] += 1
    # An undetected track that moves inside a detected one is a fragment of it.
    for track in (track for track in in_window if track not in matched and not track.merged_into):
        for other in matched:
            unconfirmed = track.co_detections[other.number] < 2 or track.detector_misses >= 3
            if unconfirmed and track.box.share_in(other.box) > 0.6 and track.moves_with(other):
                track.merged_into = other


def _is_moving_object(tracker: Tracker, detection: Detection, objects: Image) -> bool:
    """Rejects parked cars, which are not foreground, and glare, which is not an object."""
    foreground_share = mask_coverage(tracker.foreground.mask, detection.box)
    certain = detection.score > 0.6 and tracker.foreground.lamps is None
    return foreground_share > 0.25 and (certain or mask_coverage(objects, detection.box) > 0.12)


def _start_from_detection(tracker: Tracker, detection: Detection) -> None:
    """Starts a track for an unmatched detection, with the path of any track that it lies on."""
    box = detection.box
    matched = [track.box for track in tracker.tracks if track.last_detected_s == tracker.time_s]
    if sum(box.overlap(other) for other in matched) > 0.7 * box.area and detection.score < 0.5:
        return
    touching = [t for t in tracker.tracks if max(box.share_in(t.box), t.box.share_in(box)) > 0.5]
    parent = max(touching, key=lambda track: box.overlap(track.box), default=None)
    track = tracker.start(box, parent)
    track.vote(detection, tracker.time_s)
    track.detector_runs, track.last_run_s, track.last_run_at = 1, tracker.time_s, track.displacement
    if parent and parent.last_detected_s < tracker.time_s and not parent.is_detected:
        parent.merged_into = track
        tracker.tracks.remove(parent)
