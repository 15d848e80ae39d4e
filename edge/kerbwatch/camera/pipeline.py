"""Turns frames into passes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from kerbwatch.camera.crossings import Crossing, Gate, Judge
from kerbwatch.camera.detector import Detector
from kerbwatch.camera.geometry import Box, Image, Line, hull
from kerbwatch.camera.motion import Background, View, find_blobs, sort_change
from kerbwatch.camera.passes import Pass
from kerbwatch.camera.road import Road
from kerbwatch.camera.tracking import Track, Tracker, match_blobs, match_detections
from kerbwatch.camera.video import Frame

LEARN_S = 6.0
_LEARN_EVERY_S = 0.28
_SHORTEST_STEP_S = 0.03
_IDLE_STEP_S = 0.06  # unless something near the line is quick


_MAX_RUNS_PER_S = 10.0
_REACH = 1.6  # from the line, in a track's own sizes
_LEAD_S = 0.35
_LOOK_EVERY_SIZES = 0.3
_LOOK_AT_LEAST_EVERY_S = 1.5
_SMALLEST_TO_DETECT = 32  # pixels across, in the detector's input
_MAX_ZOOM = 3.0
_GRID = 16


class Pipeline:
    """`opening` gives frames from which to learn the empty road; the first LEARN_S are read."""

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
        self.view = View(width, height, line)
        pictures, taken_s = [self.view.shrink(first.image)], first.time_s
        self.view.anchor(pictures[0], first.time_s - LEARN_S)
        for frame in frames:
            if frame.time_s - first.time_s > LEARN_S:
                break
            if frame.time_s - taken_s >= _LEARN_EVERY_S:
                pictures.append(self.view.steady(self.view.shrink(frame.image)))
                taken_s = frame.time_s
        self._background = Background(pictures)
        self._tracker = Tracker(self.view.bounds, self.view.line)
        self._judge = Judge(self.view.line)
        self._gate = Gate(self.view.line, self._judge)
        self._detector, self._road = detector, road
        self._attention = Attention(self.view, detector.side, self._judge) if detector else None
        self._time_s: float | None = None

    def feed(self, frame: Frame) -> list[Pass]:
        """The passes that this frame settles, which crossed about a second before it."""
        step_s = _IDLE_STEP_S if self._time_s is None else frame.time_s - self._time_s
        if step_s < (_SHORTEST_STEP_S if self._is_busy() else _IDLE_STEP_S):
            return []
        self._time_s = frame.time_s
        self.view.anchor(self._background.picture, frame.time_s)
        seen = self._background.compare(self.view.steady(self.view.shrink(frame.image)))
        change = sort_change(seen, self.view.line)
        blobs, bodies = find_blobs(change, self._judge.is_oversize)
        self._tracker.advance(change, frame.time_s, step_s)
        match_blobs(self._tracker, blobs)
        self._look(frame, bodies)
        self._tracker.close_step(frame.number)
        self._background.learn(step_s, self._tracker.held())
        return [*map(self._pass, self._gate.watch(self._tracker.tracks, frame.time_s))]

    def finish(self) -> list[Pass]:
        return [*map(self._pass, self._gate.finish(self._tracker.tracks))]

    def followed(self) -> list[tuple[Box, bool]]:
        """Each moving thing's box in the frame, and whether it has crossed the line."""
        moving = [track for track in self._tracker.tracks if track.travelled > 0.5]
        return [(self.view.to_frame(track.box), track.counted) for track in moving]

    def _is_busy(self) -> bool:
        """Whether something near the line is quick enough to need every frame."""
        return any(
            track.travelled > 0.3
            and track.speed * _IDLE_STEP_S > 0.25 * track.box.size
            and self.view.line.distance(track.box.centre) < 2 * track.box.size + 0.3 * track.speed
            for track in self._tracker.tracks
        )

    def _look(self, frame: Frame, bodies: Image) -> None:
        if not self._detector or not self._attention:
            return
        if window := self._attention.window(self._tracker.tracks, frame.time_s):
            found = [
                replace(each, box=self.view.to_view(each.box).clipped(self.view.bounds))
                for each in self._detector.detect(frame.image, window)
                if is_whole(each.box, window, self.view.frame)
            ]
            match_detections(self._tracker, found, self.view.to_view(window), bodies)

    def _pass(self, crossing: Crossing) -> Pass:
        step = crossing.step
        found = Pass(step.time_s, step.frame, crossing.direction, crossing.label)
        if self._road is None:
            return found
        outlines = [
            (each.time_s - step.time_s, self.view.to_surveyed(each.measured))
            for each in crossing.track.path
            if each.measured
        ]
        visible = self.view.to_surveyed(self.view.bounds.grown(-2.5))
        speed_kmh, length_m = self._road.measure(outlines, visible)
        return replace(found, speed_kmh=speed_kmh, length_m=length_m)


class Attention:
    def __init__(self, view: View, input_side: int, judge: Judge) -> None:
        self._view, self._input_side, self._judge = view, input_side, judge
        self._ran_s = -math.inf

    def window(self, tracks: Sequence[Track], time_s: float) -> Box | None:
        """In the frame's pixels. None if no track near the line is due for a look."""
        if time_s - self._ran_s < 0.95 / _MAX_RUNS_PER_S:
            return None
        near = [track for track in tracks if self._is_near(track)]
        due = [track for track in near if _is_due(track, time_s)]
        if not due:
            return None
        self._ran_s = time_s
        first = min(due, key=lambda track: (track.looked_s, -track.box.area))
        # A speck may be all that shows of a dark vehicle.
        usual = 0 if first.is_detected else self._judge.usual_size(first.box) or 0
        target = self._view.to_frame(first.box.grown(max(0, 0.7 * usual - first.box.size) / 2))
        wanted = target.grown(0.5 * target.size)
        if first.misses % 3 == 1 and not first.is_detected:  # it may be several small vehicles
            return self._square(wanted, max(wanted.size, self._input_side / _MAX_ZOOM))
        widest = max(target.size * self._input_side / _SMALLEST_TO_DETECT, wanted.width)
        for track in sorted(near, key=lambda track: math.dist(track.box.centre, first.box.centre)):
            box = self._view.to_frame(track.box)
            wider = hull([wanted, box.grown(0.4 * box.size)]).clipped(self._view.frame)
            if max(wider.width, wider.height) <= widest:
                wanted = wider
        side = max(wanted.width, wanted.height, 4.5 * target.size, self._input_side / _MAX_ZOOM)
        return self._square(wanted, side)

    def _is_near(self, track: Track) -> bool:
        likely = track.travelled > 0.2 and (track.bodily > 0.3 or track.looks < 3)
        if not likely and not track.is_detected:
            return False
        line, (x, y), (vx, vy) = self._view.line, track.box.centre, track.velocity
        soon = x + vx * _LEAD_S, y + vy * _LEAD_S
        reach = _REACH * track.box.size * (0.5 if track.counted else 1)
        return min(line.distance((x, y)), line.distance(soon)) < reach

    def _square(self, wanted: Box, side: float) -> Box:
        frame = self._view.frame
        side = math.ceil(side / _GRID + 1) * _GRID
        width, height = min(side, frame.width), min(side, frame.height)
        x, y = wanted.centre
        left = min(max(round((x - width / 2) / _GRID) * _GRID, 0), frame.width - width)
        top = min(max(round((y - height / 2) / _GRID) * _GRID, 0), frame.height - height)
        return Box(left, top, left + width, top + height)


def _is_due(track: Track, time_s: float) -> bool:
    if track.looks < 2:
        return True
    moved = math.dist(track.carried, track.looked_at) / track.box.size
    return moved > _LOOK_EVERY_SIZES or time_s - track.looked_s > _LOOK_AT_LEAST_EVERY_S


def is_whole(box: Box, window: Box, frame: Box) -> bool:
    """False for a box that the window has cut short."""
    return all(
        abs(edge - limit) > 0.01 * window.size or limit == border
        for edge, limit, border in zip(box, window, frame, strict=True)
    )
