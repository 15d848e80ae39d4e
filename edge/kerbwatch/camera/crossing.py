"""A track's crossing of the line, and whether two crossings were one vehicle."""

import math
import statistics
from dataclasses import dataclass

from kerbwatch.camera.boxes import Box, Line, Point, hull
from kerbwatch.camera.tracks import Step, Track
from kerbwatch.core.vehicles import Label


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
