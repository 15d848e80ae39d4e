"""Corrects the tracks by the blobs, which merge and fall apart far more often than vehicles do."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import permutations

from kerbwatch.camera.blobs import Blob
from kerbwatch.camera.boxes import Box, hull, share_set
from kerbwatch.camera.tracker import Tracker
from kerbwatch.camera.tracks import Track

_STEPS_TO_SPLIT = 3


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
