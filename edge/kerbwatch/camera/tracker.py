"""Keeps one track on each vehicle: flow moves it, and blobs and detections correct it."""

import math
from itertools import combinations, count

from kerbwatch.camera import flow
from kerbwatch.camera.boxes import Box, Line
from kerbwatch.camera.change import REACH, Change, is_in_reach
from kerbwatch.camera.tracks import Track

_HIDDEN_S = 1.0
_PARKED_S = 300.0
_MAX_TRACKS = 100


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
            moves = flow.follow(self.change, change, boxes, guesses)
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

    def _is_credible(self, track: Track, move: flow.Move | None) -> bool:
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
