"""Carries boxes from one picture to the next by the optical flow of the points in them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from kerbwatch.camera.boxes import Box, Image, Point, hull
from kerbwatch.camera.change import Change

_POINTS = 20
_MIN_POINTS = 4
_MARGIN = 40


class Move(NamedTuple):
    dx: float
    dy: float
    zoom: float


def follow(
    before: Change, after: Change, boxes: Sequence[Box], guesses: Sequence[Point]
) -> list[Move | None]:
    """None for a box that could not be followed. `guesses` are the expected moves."""
    groups = [_points(before, box, boxes) for box in boxes]
    if not sum(map(len, groups)):
        return [None] * len(boxes)
    starts = np.concatenate(groups)
    expected = np.repeat(np.array(guesses, np.float32), [len(group) for group in groups], axis=0)
    rows, columns = hull(boxes).grown(_MARGIN + float(np.abs(expected).max())).pixels()
    first, second = before.cutout[rows, columns], after.cutout[rows, columns]
    corner = np.array([columns.start, rows.start], np.float32)
    ends, found = _flow(first, second, starts - corner, starts - corner + expected)
    returns, found_back = _flow(second, first, ends, ends - expected)
    ends, returns = ends + corner, returns + corner
    slack = 1 + 0.1 * np.linalg.norm(ends - starts, axis=1)
    good = found & found_back & (np.linalg.norm(returns - starts, axis=1) < slack)
    moves, at = [], 0
    for box, group in zip(boxes, groups, strict=True):
        own = np.s_[at : at + len(group)]
        moves.append(_common_move(box, group[good[own]], ends[own][good[own]]))
        at += len(group)
    return moves


def _points(change: Change, box: Box, boxes: Sequence[Box]) -> Image:
    """Spread over its edges, and away from the boxes that overlap it."""
    rows, columns = box.pixels()
    mask = change.edges[rows, columns]
    if np.count_nonzero(mask) < _POINTS:
        mask = change.changed[rows, columns]
    if others := [other for other in boxes if other is not box and box.overlap(other)]:
        alone = mask.copy()
        for other in others:
            alone[other.moved(-columns.start, -rows.start).pixels()] = 0
        if np.count_nonzero(alone) > 0.2 * np.count_nonzero(mask):
            mask = alone
    found = cv2.findNonZero(mask) if mask.size else None
    if found is None:
        return np.zeros((0, 2), np.float32)
    step = math.ceil(len(found) / min(_POINTS, 6 + box.size / 2))
    chosen: Image = found.reshape(-1, 2)[step // 2 :: step] + np.array((columns.start, rows.start))
    return chosen.astype(np.float32)


def _flow(first: Image, second: Image, starts: Image, guesses: Image) -> tuple[Image, Image]:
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


def _common_move(box: Box, starts: Image, ends: Image) -> Move | None:
    count = len(starts)
    if count < _MIN_POINTS:
        return None
    starts, ends = starts.view(np.complex64).ravel(), ends.view(np.complex64).ravel()
    shifts = ends - starts
    alike = abs(shifts[:, None] - shifts) < 1 + 0.3 * abs(shifts)[:, None]
    agreeing = alike[alike.sum(axis=1).argmax()]
    starts, ends = starts[agreeing], ends[agreeing]
    count = len(starts)
    if count < _MIN_POINTS:
        return None
    start, end = complex(starts.sum()) / count, complex(ends.sum()) / count
    starts, ends = starts - start, ends - end
    # Points that lie close together say little of size, so the zoom leans towards 1.
    lean = (0.08 * box.size) ** 2 * count
    zoom = float((np.vdot(starts, ends).real + lean) / (np.vdot(starts, starts).real + lean))
    zoom = min(max(zoom, 0.8), 1.25)
    shift = end - start + (zoom - 1) * (complex(*box.centre) - start)
    return Move(shift.real, shift.imag, zoom)
