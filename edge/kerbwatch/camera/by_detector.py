"""Corrects the tracks by the detector's boxes, and gathers its votes."""

from collections.abc import Sequence
from itertools import permutations

from kerbwatch.camera.boxes import Box, Image, share_set
from kerbwatch.camera.detector import Detection
from kerbwatch.camera.tracker import Tracker

_SURE_SCORE = 0.3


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
