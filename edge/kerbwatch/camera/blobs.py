"""Cuts what has changed into one shape for each vehicle, as far as a single picture allows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations

import cv2
import numpy as np

from kerbwatch.camera.boxes import Box, Image, bounds
from kerbwatch.camera.change import MIN_AREA, Change

_3X3 = np.ones((3, 3), np.uint8)
_SPREAD = 0.7  # pixels by which smoothing widens an outline
_THIN = 4.5  # half the width of a patch that is too small to show any detail


@dataclass(frozen=True)
class Blob:
    box: Box
    fill: float  # the share of its box that it covers
    bodily: bool  # false for what may be only shade or light
    patch: int  # blobs joined by shade or glare share this number


def find_blobs(change: Change, is_oversize: Callable[[Box], bool]) -> tuple[list[Blob], Image]:
    """The blobs, and a mask of those that are bodily."""
    bodies = np.zeros_like(change.changed)
    blobs = []
    for number, outline in enumerate(change.patches):
        x, y, width, height = cv2.boundingRect(outline)
        window = np.s_[y : y + height, x : x + width]
        patch = np.zeros((height, width), np.uint8)
        cv2.drawContours(patch, [outline], -1, 255, cv2.FILLED, offset=(-x, -y))
        body, bodily = _body(
            patch, change.solid[window], change.edges[window], change.lamps is None
        )
        if bodily:
            bodies[window] |= body
        parts = [
            part
            for shape in _outlines(body)
            for part in _cut_at_necks(shape + np.array((x, y), np.int32), is_oversize)
        ]
        largest = max(map(cv2.contourArea, parts), default=0)
        for part in parts:
            area = cv2.contourArea(part) + cv2.arcLength(part, True) / 2
            if area >= max(MIN_AREA, 0.04 * largest):
                box = bounds(part)
                blobs.append(Blob(box.grown(-_SPREAD), area / box.area, bodily, number))
    return blobs, bodies


def _body(patch: Image, solid: Image, edges: Image, by_day: bool) -> tuple[Image, bool]:
    """The patch without the shade and glare around it. Every measure scales with its thickness."""
    thickness = float(cv2.distanceTransform(_padded(patch, 1), cv2.DIST_L2, 3).max())
    edges = cv2.bitwise_and(edges, patch)
    if thickness < _THIN:
        return patch, bool(edges.any())
    # Shade and glare make a patch thicker than anything in it.
    figures = [cv2.boundingRect(each)[2:] for each in _outlines(cv2.dilate(edges, _3X3))]
    thickness = min(thickness, 0.3 * max((math.sqrt(w * h) for w, h in figures), default=0))
    near_edges = _filled(_morph(edges, cv2.MORPH_CLOSE, 0.7 * thickness))
    body: Image = _filled(_morph(solid & patch & near_edges, cv2.MORPH_CLOSE, 0.3 * thickness))
    body &= patch
    body = _morph(body, cv2.MORPH_OPEN, max(1, 0.15 * thickness))
    found, whole = cv2.countNonZero(body), cv2.countNonZero(patch)
    if found < max(MIN_AREA, 0.02 * whole):
        return patch, False
    # A plain dark vehicle passes for shade, but for its lamps and plates.
    return patch if by_day and found < 0.2 * whole else body, True


def _cut_at_necks(
    outline: Image, is_oversize: Callable[[Box], bool], cuts_left: int = 4
) -> Iterator[Image]:
    """Two convex shapes that touch leave two notches that face each other."""
    area = cv2.contourArea(outline)
    best, best_score = None, 0.0
    # What is too large for one vehicle needs less of a neck.
    doubt = 0.5 if area > 4 * MIN_AREA and is_oversize(bounds(outline)) else 1.0
    notches = _notches(outline, max(2.0, 0.09 * doubt * math.sqrt(area))) if cuts_left else []
    for (first, depth_1), (second, depth_2) in combinations(notches, 2):
        neck = float(np.linalg.norm(outline[first] - outline[second]))
        halves = (
            outline[first : second + 1],
            np.concatenate([outline[second:], outline[: first + 1]]),
        )
        smaller = min(map(cv2.contourArea, halves))
        score = (depth_1 + depth_2) / (neck + 1)
        wide_enough = smaller > max(2 * MIN_AREA, 0.1 * area, 1.2 * doubt * neck**2)
        if wide_enough and score > max(0.6 * doubt, best_score):
            best, best_score = halves, score
    if best is None:
        yield outline
        return
    for half in best:
        yield from _cut_at_necks(half, is_oversize, cuts_left - 1)


def _notches(outline: Image, least_depth: float) -> list[tuple[int, float]]:
    if len(outline) < 8:
        return []
    try:
        defects = cv2.convexityDefects(outline, cv2.convexHull(outline, returnPoints=False))
    except cv2.error:  # an outline that touches itself
        return []
    found = [] if defects is None else defects.reshape(-1, 4).tolist()
    return sorted((int(at), depth / 256) for _, _, at, depth in found if depth / 256 > least_depth)


def _outlines(mask: Image) -> list[Image]:
    return list(cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0])


def _filled(mask: Image) -> Image:
    return cv2.drawContours(mask, _outlines(mask), -1, 255, cv2.FILLED)


def _padded(mask: Image, margin: int) -> Image:
    return cv2.copyMakeBorder(mask, margin, margin, margin, margin, cv2.BORDER_CONSTANT, value=0)


def _morph(mask: Image, operation: int, radius: float) -> Image:
    reach = max(1, round(radius))
    kernel = np.ones((2 * reach + 1, 2 * reach + 1), np.uint8)
    done = cv2.morphologyEx(_padded(mask, reach + 1), operation, kernel)
    return done[reach + 1 : -reach - 1, reach + 1 : -reach - 1].copy()
