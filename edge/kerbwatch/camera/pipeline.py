"""Turns frames into passes."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from kerbwatch.camera.attention import Attention, is_whole
from kerbwatch.camera.background import Background
from kerbwatch.camera.blobs import find_blobs
from kerbwatch.camera.boxes import Box, Image, Line
from kerbwatch.camera.by_detector import match_detections
from kerbwatch.camera.by_motion import match_blobs
from kerbwatch.camera.change import sort_change
from kerbwatch.camera.crossing import Crossing
from kerbwatch.camera.detector import Detector
from kerbwatch.camera.gate import Gate
from kerbwatch.camera.passes import Pass
from kerbwatch.camera.road import Road
from kerbwatch.camera.tracker import Tracker
from kerbwatch.camera.verdict import Judge
from kerbwatch.camera.view import View

LEARN_S = 6.0
_LEARN_EVERY_S = 0.28
_SHORTEST_STEP_S = 0.03
_IDLE_STEP_S = 0.06  # unless something near the line is quick


class Frame(NamedTuple):
    number: int
    time_s: float
    image: Image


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
