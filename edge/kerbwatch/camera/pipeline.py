"""Turns frames into passes: motion detection, tracking, the detector, then line crossing."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from kerbwatch.camera.crossings import Crossing, CrossingDetector, CrossingFilter
from kerbwatch.camera.detector import Detector
from kerbwatch.camera.geometry import Box, Image, Line, hull
from kerbwatch.camera.motion import Background, View, find_blobs, segment
from kerbwatch.camera.passes import Pass
from kerbwatch.camera.road import Road
from kerbwatch.camera.tracking import Track, Tracker, associate_blobs, associate_detections
from kerbwatch.camera.video import Frame

_WARM_UP_S = 6.0  # of frames from which the first background is learnt
_WARM_UP_EVERY_S = 0.28
_MIN_STEP_S = 0.03
_IDLE_STEP_S = 0.06  # unless something near the line is fast

# When the detector runs, and on what
_MAX_RUNS_PER_S = 10.0
_NEAR_SIZES = 1.6  # from the line, in a track's own sizes
_LOOKAHEAD_S = 0.35
_RUN_EVERY_SIZES = 0.3
_MAX_RUN_GAP_S = 1.5
_MIN_OBJECT_PX = 32  # across, in the detector's input
_MAX_ZOOM = 3.0
_GRID_PX = 16  # windows snap to this


class Pipeline:
    """Counts vehicles, a frame at a time. It learns the empty road from the start of `opening`."""

    def __init__(
        self,
        opening: Iterable[Frame],
        line: Line,
        detector: Detector | None = None,
        road: Road | None = None,
    ) -> None:
        frames = iter(opening)
        first = next(frames)
        height, width = first.image.shape[:2]
        self._view = View(width, height, line)
        pictures, taken_s = [self._view.extract(first.image)], first.time_s
        self._view.update_reference(pictures[0], first.time_s - _WARM_UP_S)
        for frame in frames:
            if frame.time_s - first.time_s > _WARM_UP_S:
                break
            if frame.time_s - taken_s >= _WARM_UP_EVERY_S:
                pictures.append(self._view.stabilise(self._view.extract(frame.image)))
                taken_s = frame.time_s
        self._background = Background(pictures)
        self._tracker = Tracker(self._view.bounds, self._view.line)
        self._filter = CrossingFilter(self._view.line)
        self._crossings = CrossingDetector(self._view.line, self._filter)
        self._detector, self._road = detector, road
        self._scheduler = _DetectorScheduler(self._view, self._filter)
        self._time_s: float | None = None

    def feed(self, frame: Frame) -> list[Pass]:
        """Takes a frame, and returns the passes now decided, which crossed about a second ago."""
        step_s = _IDLE_STEP_S if self._time_s is None else frame.time_s - self._time_s
        if step_s < (_MIN_STEP_S if self._is_busy() else _IDLE_STEP_S):
            return []
        self._time_s = frame.time_s
        self._view.update_reference(self._background.picture, frame.time_s)
        picture = self._view.stabilise(self._view.extract(frame.image))
        foreground = segment(self._background.subtract(picture), self._view.line)
        blobs, objects = find_blobs(foreground, self._filter.is_oversize)
        self._tracker.predict(foreground, frame.time_s, step_s)
        associate_blobs(self._tracker, blobs)
        self._run_detector(frame, objects)
        self._tracker.end_step(frame.number)
        self._background.update(step_s, self._tracker.vehicle_boxes())
        return [*map(self._pass, self._crossings.update(self._tracker.tracks, frame.time_s))]

    def finish(self) -> list[Pass]:
        return [*map(self._pass, self._crossings.finish(self._tracker.tracks))]

    def moving_boxes(self) -> list[tuple[Box, bool]]:
        """Returns each moving track's box in the frame, and whether it has crossed the line."""
        moving = [track for track in self._tracker.tracks if track.travelled_sizes > 0.5]
        return [(self._view.to_frame(track.box), track.counted) for track in moving]

    def _is_busy(self) -> bool:
        """Whether something near the line is fast enough to need every frame."""
        return any(
            track.travelled_sizes > 0.3
            and track.speed * _IDLE_STEP_S > 0.25 * track.box.size
            and self._view.line.distance(track.box.centre) < 2 * track.box.size + 0.3 * track.speed
            for track in self._tracker.tracks
        )

    def _run_detector(self, frame: Frame, objects: Image) -> None:
        if not self._detector:
            return
        if window := self._scheduler.window(
            self._tracker.tracks, frame.time_s, self._detector.side
        ):
            found = [
                replace(each, box=self._view.to_view(each.box).clipped(self._view.bounds))
                for each in self._detector.detect(frame.image, window)
                if _is_whole(each.box, window, self._view.frame)
            ]
            associate_detections(self._tracker, found, self._view.to_view(window), objects)

    def _pass(self, crossing: Crossing) -> Pass:
        point = crossing.point
        found = Pass(point.time_s, point.frame, crossing.direction, crossing.label)
        if self._road is None:
            return found
        boxes = [
            (each.time_s - point.time_s, self._view.to_surveyed(each.measurement))
            for each in crossing.track.path
            if each.measurement
        ]
        visible = self._view.to_surveyed(self._view.bounds.grown(-2.5))
        speed_kmh, length_m = self._road.measure(boxes, visible)
        return replace(found, speed_kmh=speed_kmh, length_m=length_m)


class _DetectorScheduler:
    """Decides when the detector runs, and on which window of the frame."""

    def __init__(self, view: View, crossing_filter: CrossingFilter) -> None:
        self._view, self._filter = view, crossing_filter
        self._ran_s = -math.inf

    def window(self, tracks: Sequence[Track], time_s: float, input_side: int) -> Box | None:
        """Returns a window in the frame's pixels, or None if no track near the line is due."""
        if time_s - self._ran_s < 0.95 / _MAX_RUNS_PER_S:
            return None
        near = [track for track in tracks if self._is_near(track)]
        due = [track for track in near if _is_due(track, time_s)]
        if not due:
            return None
        self._ran_s = time_s
        first = min(due, key=lambda track: (track.last_run_s, -track.box.area))
        # A small blob may be all that shows of a dark vehicle.
        typical_size = 0 if first.is_detected else self._filter.typical_size(first.box) or 0
        margin = max(0, 0.7 * typical_size - first.box.size) / 2
        target = self._view.to_frame(first.box.grown(margin))
        wanted = target.grown(0.5 * target.size)
        # After a miss, zoom in: the track may be several small vehicles.
        if first.detector_misses % 3 == 1 and not first.is_detected:
            return self._square(wanted, max(wanted.size, input_side / _MAX_ZOOM))
        widest = max(target.size * input_side / _MIN_OBJECT_PX, wanted.width)
        for track in sorted(near, key=lambda track: math.dist(track.box.centre, first.box.centre)):
            box = self._view.to_frame(track.box)
            wider = hull([wanted, box.grown(0.4 * box.size)]).clipped(self._view.frame)
            if max(wider.width, wider.height) <= widest:
                wanted = wider
        side = max(wanted.width, wanted.height, 4.5 * target.size, input_side / _MAX_ZOOM)
        return self._square(wanted, side)

    def _is_near(self, track: Track) -> bool:
        likely = track.travelled_sizes > 0.2 and (track.objectness > 0.3 or track.detector_runs < 3)
        if not likely and not track.is_detected:
            return False
        line, (x, y), (vx, vy) = self._view.line, track.box.centre, track.velocity
        soon = x + vx * _LOOKAHEAD_S, y + vy * _LOOKAHEAD_S
        limit = _NEAR_SIZES * track.box.size * (0.5 if track.counted else 1)
        return min(line.distance((x, y)), line.distance(soon)) < limit

    def _square(self, wanted: Box, side: float) -> Box:
        frame = self._view.frame
        side = math.ceil(side / _GRID_PX + 1) * _GRID_PX
        width, height = min(side, frame.width), min(side, frame.height)
        x, y = wanted.centre
        left = min(max(round((x - width / 2) / _GRID_PX) * _GRID_PX, 0), frame.width - width)
        top = min(max(round((y - height / 2) / _GRID_PX) * _GRID_PX, 0), frame.height - height)
        return Box(left, top, left + width, top + height)


def _is_due(track: Track, time_s: float) -> bool:
    if track.detector_runs < 2:
        return True
    moved = math.dist(track.displacement, track.last_run_at) / track.box.size
    return moved > _RUN_EVERY_SIZES or time_s - track.last_run_s > _MAX_RUN_GAP_S


def _is_whole(box: Box, window: Box, frame: Box) -> bool:
    """Whether the box is clear of the window's edges, except those on the frame's border."""
    return all(
        abs(edge - limit) > 0.01 * window.size or limit == border
        for edge, limit, border in zip(box, window, frame, strict=True)
    )
