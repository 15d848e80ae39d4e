"""At night a vehicle may show nothing but its lamps, and a pair of them is one vehicle."""

from itertools import combinations

import cv2

from kerbwatch.camera.background import Comparison, as_mask
from kerbwatch.camera.boxes import Box, Image, bounds, hull

_NIGHT_LEVEL = 75
_WHITE = 225
_MAX_LAMPS = 60


def find_lamps(seen: Comparison) -> Image | None:
    """A mask of head and tail lamps. None by day."""
    if seen.level > _NIGHT_LEVEL:
        return None
    _, green, red = cv2.split(seen.picture)
    tail = (red > round(max(120, 2.5 * seen.level))) & (red // 2 > green)
    lamps = as_mask((seen.grey > _WHITE) | tail) & seen.changed
    spots = _spots(lamps)
    for streak in (spot for spot in spots if spot.height > 1.6 * spot.width):
        above = streak._replace(top=streak.top - 3 * streak.height, bottom=streak.top)
        if any(spot.overlap(above) for spot in spots):  # a lamp's image in a wet road
            lamps[streak.pixels()] = 0
    return lamps


def _spots(lamps: Image) -> list[Box]:
    outlines, _ = cv2.findContours(lamps, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    spots = [box for box in map(bounds, outlines) if box.area >= 2]
    return sorted(spots, key=lambda spot: spot.area)[-_MAX_LAMPS:]


def pair_lamps(lamps: Image) -> list[Box]:
    """The front or rear of each vehicle whose two lamps are level, alike and close."""
    spots = [spot for spot in _spots(lamps) if spot.width < 2.5 * spot.height]
    pairs = []
    for first, second in combinations(spots, 2):
        across, down = (abs(a - b) for a, b in zip(first.centre, second.centre, strict=True))
        small, large = sorted((first.size, second.size))
        if large < 1.8 * small and down < 0.4 * across and across < 8 * small:
            pairs.append((across + 3 * down, first, second))
    faces = []
    for _, first, second in sorted(pairs):
        if first in spots and second in spots:
            spots.remove(first)
            spots.remove(second)
            both = hull([first, second])
            faces.append(both._replace(top=min(both.top, both.bottom - 0.55 * both.width)))
    return faces
