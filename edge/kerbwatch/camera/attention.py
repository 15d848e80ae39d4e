"""Decides when the detector runs, and on which part of the frame."""

import math
from collections.abc import Sequence

from kerbwatch.camera.boxes import Box, hull
from kerbwatch.camera.tracks import Track
from kerbwatch.camera.verdict import Judge
from kerbwatch.camera.view import View

_MAX_RUNS_PER_S = 10.0
_REACH = 1.6  # from the line, in a track's own sizes
_LEAD_S = 0.35
_LOOK_EVERY_SIZES = 0.3
_LOOK_AT_LEAST_EVERY_S = 1.5
_SMALLEST_TO_DETECT = 32  # pixels across, in the detector's input
_MAX_ZOOM = 3.0
_GRID = 16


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
