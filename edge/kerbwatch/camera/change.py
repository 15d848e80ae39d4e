"""Sorts what has changed near the line into bodies, and the shade and glare around them."""

from dataclasses import dataclass

import cv2
import numpy as np

from kerbwatch.camera.background import Comparison, as_mask, largest_channel
from kerbwatch.camera.boxes import Box, Image, Line, bounds, hull
from kerbwatch.camera.lamps import find_lamps, pair_lamps

MIN_AREA = 14
REACH = 4.0  # from the line, in a thing's own sizes; what is further away cannot cross it soon
_MAX_PATCHES = 80
_SHARP = 1.25  # the least ratio across an edge
_3X3 = np.ones((3, 3), np.uint8)
_5X5 = np.ones((5, 5), np.uint8)
_9X9 = np.ones((9, 9), np.uint8)


@dataclass(frozen=True)
class Change:
    """Masks hold 0 or 255."""

    patches: list[Image]  # outlines
    changed: Image
    solid: Image  # changed in a way that shade does not explain
    edges: Image  # sharp outlines of something solid, which a pool of light lacks
    lamps: Image | None  # None by day
    cutout: Image  # the grey picture with the scenery wiped, so that flow cannot stick to it


def sort_change(seen: Comparison, line: Line) -> Change:
    lamps = find_lamps(seen)
    faces = [] if lamps is None else pair_lamps(lamps)
    changed = seen.changed.copy()
    for face in faces:
        changed[face.pixels()] = 255
    outlines, _ = cv2.findContours(changed, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    large = [outline for outline in outlines if cv2.contourArea(outline) >= MIN_AREA]
    near = [outline for outline in large if is_in_reach(bounds(outline), line)]
    patches = sorted(near, key=cv2.contourArea)[-_MAX_PATCHES:]
    solid, edges = np.zeros_like(changed), np.zeros_like(changed)
    if patches:
        part = hull(map(bounds, patches)).grown(3).pixels()
        solid[part], edges[part] = _solid_and_edges(seen, part, night=lamps is not None)
    if lamps is not None:
        edges |= lamps
    else:  # the picture's border closes the outline of a vehicle that is half in it
        for border in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
            edges[border] = solid[border]
    for face in faces:
        solid[face.pixels()] = edges[face.pixels()] = 255
    wiped = cv2.resize(cv2.blur(seen.empty_grey[::4, ::4], (9, 9)), seen.grey.shape[::-1])
    cutout = cv2.copyTo(seen.grey, cv2.dilate(seen.changed, _3X3), wiped)
    return Change(patches, changed, solid, edges, lamps, cutout)


def is_in_reach(box: Box, line: Line, reach: float = REACH) -> bool:
    return line.distance(box.centre) < reach * max(box.width, box.height)


def _solid_and_edges(
    seen: Comparison, part: tuple[slice, slice], night: bool
) -> tuple[Image, Image]:
    """Shade and glare multiply the road's own pattern, so their ratio to it is smooth."""
    grey, changed = seen.grey[part], seen.changed[part]
    lift = np.float32(2 + 0.05 * seen.level)
    ratio = cv2.divide(grey + lift, seen.empty_grey[part] + lift)
    steep = cv2.dilate(ratio, _3X3) > _SHARP * cv2.erode(ratio, _3X3)
    outline = cv2.morphologyEx(grey, cv2.MORPH_GRADIENT, _3X3)
    sharp: Image = as_mask(steep & (outline > int(1.3 * seen.floor))) & changed
    if night:
        # Headlamps make soft slopes of light, and pick out the markings that were there before.
        slope = cv2.morphologyEx(grey, cv2.MORPH_GRADIENT, _9X9)
        marked = cv2.morphologyEx(seen.empty_grey[part], cv2.MORPH_GRADIENT, _3X3) * ratio
        sharp &= ~as_mask((ratio > 1.15) & ((outline < 0.42 * slope) | (outline < 1.8 * marked)))
    dimming = cv2.convertScaleAbs(ratio, alpha=255)
    dimmed = cv2.multiply(seen.empty[part], cv2.merge([dimming] * 3), scale=1 / 255)
    tint = largest_channel(cv2.absdiff(seen.picture[part], dimmed))
    shade = as_mask(
        (ratio > 0.15) & (ratio < 1.04) & (tint < round(seen.floor + 0.02 * seen.level))
    )
    solid: Image = cv2.max(
        cv2.subtract(changed, shade), cv2.bitwise_and(sharp, cv2.erode(changed, _5X5))
    )
    return solid, cv2.bitwise_and(sharp, cv2.dilate(solid, _3X3))
