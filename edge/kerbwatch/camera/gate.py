"""Notices tracks that cross the line, and gives each vehicle's crossing once."""

import math
from collections.abc import Sequence

from kerbwatch.camera.boxes import Box, Line
from kerbwatch.camera.crossing import Crossing
from kerbwatch.camera.tracks import Step, Track
from kerbwatch.camera.verdict import Judge

DECIDE_AFTER_S = 1.0
_CLEAR = 0.12  # how far past the line a centre must be, in its box's extent
_CLEAR_AGAIN = 0.6  # for a vehicle that has been counted, and turns back
_LINGER_S = 0.6
_HIDDEN_S = 2.0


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
