"""Motion detection: finds the moving objects near the line by background subtraction.

`View` crops, scales and stabilises a frame, `Background` subtracts the empty scene from it,
`segment` tells objects from shadow and glare, and `find_blobs` cuts them into blobs.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import cv2
import numpy as np

from kerbwatch.camera.geometry import Box, Image, Line, Point, bounds, hull

# The view
_MIN_PIXELS, _TARGET_PIXELS, _MAX_PIXELS = 60_000, 110_000, 220_000
_MAX_SHRINK = 6  # in area, since a large frame may hold small vehicles
_REFERENCE_EVERY_S = 2.0
_MIN_CORNERS = 12

# The background model
_BACKGROUND_TAU_S = 1.5  # time constant with which it follows the light
_FOREGROUND_TAU_S = 45.0  # the same under foreground that is not a tracked vehicle
_NOISE_TAU_S = 4.0  # the same for each pixel's noise level: leaves, water, compression
_ABSORB_S = 0.8  # untracked foreground that is still for this long becomes background
_UPDATE_EVERY_S = 0.19
_SAMPLE = np.s_[4::9, 4::9]

# Lamps
_NIGHT_BRIGHTNESS = 75
_HEADLAMP_BRIGHTNESS = 225
_MAX_LAMPS = 60

# Regions and blobs
RANGE_SIZES = 4.0  # an object further from the line, in its own sizes, cannot cross it soon
_MIN_AREA_PX = 14
_MAX_REGIONS = 80
_MIN_EDGE_RATIO = 1.25  # of the brightness on the two sides of an edge
_BLUR_SPREAD_PX = 0.7  # by which smoothing widens a contour
_THIN_PX = 4.5  # half the width of a region that is too small to show any detail

_3X3, _5X5, _9X9 = (np.ones((side, side), np.uint8) for side in (3, 5, 9))


class View:
    """The region of interest around the line, scaled and stabilised against a swaying mast.

    Motion detection, tracking and line crossing all work in the view's pixels.
    """

    def __init__(self, width: int, height: int, line: Line) -> None:
        self.frame = Box(0, 0, width, height)
        margin = max(0.8 * line.length, 0.35 * max(width, height))
        self._crop = Box(*map(round, line.bounds.grown(margin).clipped(self.frame)))
        pixels = min(max(self._crop.area, _MIN_PIXELS), _TARGET_PIXELS)
        pixels = min(max(pixels, self._crop.area / _MAX_SHRINK), _MAX_PIXELS)
        zoom = math.sqrt(pixels / self._crop.area)
        self._size = round(self._crop.width * zoom), round(self._crop.height * zoom)
        self._zoom = self._size[0] / self._crop.width, self._size[1] / self._crop.height
        self.bounds = Box(0, 0, *self._size)
        self._sway: Image = np.eye(2, 3)  # from the stabilised view to the raw one
        self._corners: Image | None = None
        self._reference: Image = np.zeros(0)
        self._reference_s = -math.inf
        self.line = Line(*self._to_view((line.x1, line.y1)), *self._to_view((line.x2, line.y2)))

    def extract(self, frame: Image) -> Image:
        picture = frame[self._crop.pixels()]
        while picture.shape[1] >= 1.9 * self._size[0]:  # halving is far quicker than any area mean
            picture = cv2.resize(picture, (picture.shape[1] // 2, picture.shape[0] // 2))
        return cv2.resize(picture, self._size)

    def update_reference(self, background: Image, time_s: float) -> None:
        """Picks anew, when due, the corners of the background that stabilisation tracks."""
        if time_s - self._reference_s < _REFERENCE_EVERY_S:
            return
        self._reference_s = time_s
        self._reference = _high_pass(background.clip(0, 255).astype(np.uint8))
        spacing = self.bounds.size / 14
        self._corners = cv2.goodFeaturesToTrack(self._reference, 40, 0.02, spacing)

    def stabilise(self, picture: Image) -> Image:
        self._estimate_sway(picture)
        corners = np.array([[0, 0, 1], [*self._size, 1]])
        if np.abs(corners @ self._sway.T - corners[:, :2]).max() < 0.3:
            return picture
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(
            picture, self._sway, self._size, flags=flags, borderMode=cv2.BORDER_REPLICATE
        )

    def _estimate_sway(self, picture: Image) -> None:
        if self._corners is None or len(self._corners) < _MIN_CORNERS:
            return
        found, ok, _ = cv2.calcOpticalFlowPyrLK(
            self._reference,
            _high_pass(picture),
            self._corners,
            cv2.transform(self._corners, self._sway),
            winSize=(16, 16),
            maxLevel=1,
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.03),
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        kept = ok.ravel() == 1
        if kept.sum() < _MIN_CORNERS:
            return
        sway, inliers = cv2.estimateAffinePartial2D(
            self._corners[kept], found[kept], ransacReprojThreshold=0.7, maxIters=50
        )
        # A vehicle that drags a few corners along must not take the view with it.
        if sway is not None and inliers.sum() >= max(_MIN_CORNERS, 0.5 * len(kept)):
            self._sway = sway

    def to_frame(self, box: Box) -> Box:
        return Box(*self._to_frame(box[:2]), *self._to_frame(box[2:]))

    def to_view(self, box: Box) -> Box:
        return Box(*self._to_view(box[:2]), *self._to_view(box[2:]))

    def to_surveyed(self, box: Box) -> Box:
        """Maps a box to the frame without sway, in which the road points were marked."""
        return Box(*self._unscaled(box[:2]), *self._unscaled(box[2:]))

    def _unscaled(self, point: Point) -> Point:
        return point[0] / self._zoom[0] + self._crop.left, point[1] / self._zoom[1] + self._crop.top

    def _to_frame(self, point: Point) -> Point:
        return self._unscaled((self._sway @ (*point, 1)).tolist())

    def _to_view(self, point: Point) -> Point:
        x = (point[0] - self._crop.left) * self._zoom[0]
        y = (point[1] - self._crop.top) * self._zoom[1]
        x, y = (cv2.invertAffineTransform(self._sway) @ np.array((x, y, 1))).tolist()
        return x, y


def _high_pass(picture: Image) -> Image:
    """Keeps only fine detail, so that a change of exposure does not look like movement."""
    grey = cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)
    return cv2.addWeighted(grey, 2, cv2.blur(grey, (9, 9)), -2, 128)


@dataclass(frozen=True)
class Difference:
    """A picture, the background, and the foreground mask of where they differ."""

    picture: Image
    grey: Image
    background: Image  # in this picture's exposure
    background_grey: Image
    mask: Image  # 255 where they differ
    brightness: float  # the background's mean
    noise_floor: float  # the smallest difference that is not noise


class Background:
    """A running-average model of the empty scene, with a threshold for each pixel."""

    def __init__(self, pictures: Sequence[Image]) -> None:
        layers = [_smoothed(_exposed_as(pictures[0], picture)) for picture in pictures]
        self.picture: Image = _median(layers).astype(np.float32)
        shape = self.picture.shape[:2]
        self._noise: Image = np.zeros(shape, np.float32)
        self._still_s: Image = np.zeros(shape, np.float32)
        self._mask: Image = np.zeros(shape, np.uint8)
        self._difference = self._threshold = self._mask
        self._current = layers[0]
        self._grey = self._grey_before = _grey(layers[0])
        self._since_update_s = 0.0
        self._refresh()

    def subtract(self, picture: Image) -> Difference:
        self._current = current = _smoothed(picture)
        self._match_exposure(current)
        self._grey = _grey(current)
        self._difference = _largest_channel(cv2.absdiff(current, self._image))
        sample = np.sort(self._difference[_SAMPLE], axis=None)
        noise = float(sample[: len(sample) // 2].mean())
        noise_floor = max(3.0, 4.6 * noise, 0.06 * self._brightness)
        proportional = cv2.convertScaleAbs(self._image_grey, alpha=0.05, beta=noise_floor)
        self._threshold = cv2.max(proportional, self._noise_threshold)
        mask = cv2.medianBlur(cv2.compare(self._difference, self._threshold, cv2.CMP_GT), 3)
        self._mask = mask = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, _3X3)
        return Difference(
            current, self._grey, self._image, self._image_grey, mask, self._brightness, noise_floor
        )

    def update(self, step_s: float, vehicles: Iterable[Box]) -> None:
        """Blends the last picture into the model, except inside the vehicles' boxes."""
        self._since_update_s += step_s
        if self._since_update_s < _UPDATE_EVERY_S:
            return
        step_s, self._since_update_s = self._since_update_s, 0.0
        uncovered = np.full_like(self._mask, 255)
        for box in vehicles:
            uncovered[box.grown(2 + 0.1 * box.size).pixels()] = 0
        foreground: Image = cv2.dilate(self._mask, _5X5)
        half_threshold = self._threshold >> 1
        frame_difference = cv2.absdiff(self._grey, self._grey_before)
        moving = cv2.compare(frame_difference, half_threshold, cv2.CMP_GT)
        self._grey_before = self._grey
        untracked: Image = cv2.bitwise_and(foreground, uncovered)
        background: Image = cv2.subtract(uncovered, foreground)
        self._still_s += step_s
        self._still_s *= cv2.subtract(untracked, cv2.dilate(moving, _5X5)) > 0
        for mask, tau_s in (
            (background, _BACKGROUND_TAU_S),
            (untracked, _FOREGROUND_TAU_S),
            (_as_mask(self._still_s > _ABSORB_S), _ABSORB_S / 5),
        ):
            if cv2.hasNonZero(mask):
                cv2.accumulateWeighted(self._current, self.picture, _alpha(step_s, tau_s), mask)
        deviation = cv2.min(self._difference, half_threshold)
        cv2.accumulateWeighted(deviation, self._noise, _alpha(step_s, _NOISE_TAU_S), background)
        self._refresh()

    def _refresh(self) -> None:
        self._image = cv2.convertScaleAbs(self.picture)
        self._image_grey = _grey(self._image)
        self._brightness = cv2.mean(self._image_grey)[0]
        self._noise_threshold = cv2.convertScaleAbs(self._noise, alpha=3.3)

    def _match_exposure(self, current: Image) -> None:
        """Fits the model's gain and offset to the camera's present exposure."""
        is_background = self._mask[_SAMPLE] == 0
        if is_background.mean() < 0.2:
            is_background[:] = True
        was = self.picture[_SAMPLE][is_background]
        now = current[_SAMPLE][is_background].astype(np.float32)
        gain = np.sort(((now + 1) / (was + 1)).T)[:, len(now) // 2]
        if np.abs(gain - 1).max() * was.mean() < 1.5:
            return
        # Cameras shift the black level too. The darkest and brightest parts tell by how much.
        order = np.argsort(was.sum(axis=1))
        ends = order[: len(order) // 4 + 1], order[-len(order) // 4 :]
        low, high = (float(np.median(was[end])) for end in ends)
        offset = np.zeros(3)
        if high - low > 40:
            rise_low, rise_high = (float(np.median(now[end] - was[end])) for end in ends)
            gain = np.full(3, max(0.05, 1 + (rise_high - rise_low) / (high - low)))
            offset = np.median(now - was * gain, axis=0)
        matched = cv2.transform(self.picture, np.column_stack([np.diag(gain), offset]))
        self.picture = matched.clip(0, 1000)
        self._refresh()


def _exposed_as(first: Image, picture: Image) -> Image:
    gain = float(np.median((first[_SAMPLE] + 1.0) / (picture[_SAMPLE] + 1.0)))
    return cv2.convertScaleAbs(picture, alpha=gain)


def _smoothed(picture: Image) -> Image:
    return cv2.GaussianBlur(picture, (3, 3), 0)


def _grey(picture: Image) -> Image:
    return cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)


def _largest_channel(picture: Image) -> Image:
    blue, green, red = cv2.split(picture)
    return cv2.max(cv2.max(blue, green), red)


def _as_mask(condition: Image) -> Image:
    return condition.view(np.uint8) * np.uint8(255)


def _median(pictures: Sequence[Image]) -> Image:
    """Takes each pixel's median, by a sorting network that is far quicker than np.median."""
    layers = list(pictures)
    for turn in range(len(layers)):
        for at in range(turn % 2, len(layers) - 1, 2):
            pair = layers[at], layers[at + 1]
            layers[at : at + 2] = cv2.min(*pair), cv2.max(*pair)
    return layers[len(layers) // 2]


def _alpha(step_s: float, tau_s: float) -> float:
    """Returns the learning rate of a running average with this time constant."""
    return 1 - math.exp(-step_s / tau_s)


def _find_lamps(diff: Difference) -> Image | None:
    """Returns a mask of head and tail lamps, or None by day."""
    if diff.brightness > _NIGHT_BRIGHTNESS:
        return None
    _, green, red = cv2.split(diff.picture)
    tail = (red > round(max(120, 2.5 * diff.brightness))) & (red // 2 > green)
    lamps = _as_mask((diff.grey > _HEADLAMP_BRIGHTNESS) | tail) & diff.mask
    spots = _spots(lamps)
    for streak in (spot for spot in spots if spot.height > 1.6 * spot.width):
        above = streak._replace(top=streak.top - 3 * streak.height, bottom=streak.top)
        if any(spot.overlap(above) for spot in spots):  # a lamp's reflection in a wet road
            lamps[streak.pixels()] = 0
    return lamps


def _spots(lamps: Image) -> list[Box]:
    spots = [box for box in map(bounds, _contours(lamps)) if box.area >= 2]
    return sorted(spots, key=lambda spot: spot.area)[-_MAX_LAMPS:]


def _pair_lamps(lamps: Image) -> list[Box]:
    """Returns a box for the front or rear of each vehicle that shows a pair of lamps.

    At night a vehicle may show nothing else. A pair is level, alike in size and close together.
    """
    spots = [spot for spot in _spots(lamps) if spot.width < 2.5 * spot.height]
    candidates = []
    for first, second in combinations(spots, 2):
        across, down = (abs(a - b) for a, b in zip(first.centre, second.centre, strict=True))
        small, large = sorted((first.size, second.size))
        if large < 1.8 * small and down < 0.4 * across and across < 8 * small:
            candidates.append((across + 3 * down, first, second))
    pairs = []
    for _, first, second in sorted(candidates):
        if first in spots and second in spots:
            spots.remove(first)
            spots.remove(second)
            both = hull([first, second])
            pairs.append(both._replace(top=min(both.top, both.bottom - 0.55 * both.width)))
    return pairs


@dataclass(frozen=True)
class Foreground:
    """The foreground near the line, with shadow and glare told apart. Masks hold 0 or 255."""

    regions: list[Image]  # contours of the connected components
    mask: Image
    solid: Image  # foreground that shadow does not explain
    edges: Image  # sharp edges of something solid, which a pool of light lacks
    lamps: Image | None  # None by day
    flow_image: Image  # grey, with the background blurred so that optical flow cannot lock on it


def segment(diff: Difference, line: Line) -> Foreground:
    """Finds the foreground regions near the line, and the solid objects and lamps in them."""
    lamps = _find_lamps(diff)
    lamp_pairs = [] if lamps is None else _pair_lamps(lamps)
    mask = diff.mask.copy()
    for lamp_pair in lamp_pairs:
        mask[lamp_pair.pixels()] = 255
    large = [contour for contour in _contours(mask) if cv2.contourArea(contour) >= _MIN_AREA_PX]
    near = [contour for contour in large if is_in_range(bounds(contour), line)]
    regions = sorted(near, key=cv2.contourArea)[-_MAX_REGIONS:]
    solid, edges = np.zeros_like(mask), np.zeros_like(mask)
    if regions:
        part = hull(map(bounds, regions)).grown(3).pixels()
        solid[part], edges[part] = _solid_and_edges(diff, part, night=lamps is not None)
    if lamps is not None:
        edges |= lamps
    else:  # the picture's border closes the contour of a vehicle that is half in it
        for border in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
            edges[border] = solid[border]
    for lamp_pair in lamp_pairs:
        solid[lamp_pair.pixels()] = edges[lamp_pair.pixels()] = 255
    blurred = cv2.resize(cv2.blur(diff.background_grey[::4, ::4], (9, 9)), diff.grey.shape[::-1])
    flow_image = cv2.copyTo(diff.grey, cv2.dilate(diff.mask, _3X3), blurred)
    return Foreground(regions, mask, solid, edges, lamps, flow_image)


def is_in_range(box: Box, line: Line, range_sizes: float = RANGE_SIZES) -> bool:
    return line.distance(box.centre) < range_sizes * max(box.width, box.height)


def _solid_and_edges(
    diff: Difference, part: tuple[slice, slice], night: bool
) -> tuple[Image, Image]:
    """Returns the masks of foreground that is not shadow, and of its sharp edges.

    Shadow and glare multiply the road's own texture, so their ratio to the background is smooth.
    """
    grey, mask = diff.grey[part], diff.mask[part]
    lift = np.float32(2 + 0.05 * diff.brightness)
    ratio = cv2.divide(grey + lift, diff.background_grey[part] + lift)
    steep = cv2.dilate(ratio, _3X3) > _MIN_EDGE_RATIO * cv2.erode(ratio, _3X3)
    gradient = cv2.morphologyEx(grey, cv2.MORPH_GRADIENT, _3X3)
    sharp: Image = _as_mask(steep & (gradient > int(1.3 * diff.noise_floor))) & mask
    if night:
        # Leave out the soft gradients of headlight beams, and the road markings that they light.
        slope = cv2.morphologyEx(grey, cv2.MORPH_GRADIENT, _9X9)
        markings = cv2.morphologyEx(diff.background_grey[part], cv2.MORPH_GRADIENT, _3X3) * ratio
        lit_road = (gradient < 0.42 * slope) | (gradient < 1.8 * markings)
        sharp &= ~_as_mask((ratio > 1.15) & lit_road)
    dimming = cv2.convertScaleAbs(ratio, alpha=255)
    dimmed = cv2.multiply(diff.background[part], cv2.merge([dimming] * 3), scale=1 / 255)
    tint = _largest_channel(cv2.absdiff(diff.picture[part], dimmed))
    untinted = tint < round(diff.noise_floor + 0.02 * diff.brightness)
    shadow = _as_mask((ratio > 0.15) & (ratio < 1.04) & untinted)
    inner_edges = cv2.bitwise_and(sharp, cv2.erode(mask, _5X5))
    solid: Image = cv2.max(cv2.subtract(mask, shadow), inner_edges)
    return solid, cv2.bitwise_and(sharp, cv2.dilate(solid, _3X3))


@dataclass(frozen=True)
class Blob:
    """A piece of foreground that is one vehicle, as far as a single picture can tell."""

    box: Box
    fill_ratio: float  # the share of its box that it covers
    is_object: bool  # false for what may be only shadow or glare
    region: int  # blobs joined by shadow or glare share this number


def find_blobs(
    foreground: Foreground, is_oversize: Callable[[Box], bool]
) -> tuple[list[Blob], Image]:
    """Returns the blobs, and a mask of those that are objects and not shadow or glare."""
    objects = np.zeros_like(foreground.mask)
    blobs = []
    for number, contour in enumerate(foreground.regions):
        x, y, width, height = cv2.boundingRect(contour)
        window = np.s_[y : y + height, x : x + width]
        region = np.zeros((height, width), np.uint8)
        cv2.drawContours(region, [contour], -1, 255, cv2.FILLED, offset=(-x, -y))
        body, is_object = _remove_shadow(
            region, foreground.solid[window], foreground.edges[window], foreground.lamps is None
        )
        if is_object:
            objects[window] |= body
        parts = [
            part
            for shape in _contours(body)
            for part in _split_at_necks(shape + np.array((x, y), np.int32), is_oversize)
        ]
        largest = max(map(cv2.contourArea, parts), default=0)
        for part in parts:
            area = cv2.contourArea(part) + cv2.arcLength(part, True) / 2
            if area >= max(_MIN_AREA_PX, 0.04 * largest):
                box = bounds(part)
                blobs.append(Blob(box.grown(-_BLUR_SPREAD_PX), area / box.area, is_object, number))
    return blobs, objects


def _remove_shadow(region: Image, solid: Image, edges: Image, by_day: bool) -> tuple[Image, bool]:
    """Strips shadow and glare from a region's mask, and says whether an object is in it.

    The kernels scale with the region's thickness.
    """
    thickness = float(cv2.distanceTransform(_padded(region, 1), cv2.DIST_L2, 3).max())
    edges = cv2.bitwise_and(edges, region)
    if thickness < _THIN_PX:
        return region, bool(edges.any())
    # Shadow and glare make a region thicker than the objects in it.
    sizes = [cv2.boundingRect(each)[2:] for each in _contours(cv2.dilate(edges, _3X3))]
    thickness = min(thickness, 0.3 * max((math.sqrt(w * h) for w, h in sizes), default=0))
    near_edges = _filled(_morph(edges, cv2.MORPH_CLOSE, 0.7 * thickness))
    body: Image = _filled(_morph(solid & region & near_edges, cv2.MORPH_CLOSE, 0.3 * thickness))
    body &= region
    body = _morph(body, cv2.MORPH_OPEN, max(1, 0.15 * thickness))
    found, whole = cv2.countNonZero(body), cv2.countNonZero(region)
    if found < max(_MIN_AREA_PX, 0.02 * whole):
        return region, False
    # A plain dark vehicle looks like shadow, except for its lamps and plates.
    return region if by_day and found < 0.2 * whole else body, True


def _split_at_necks(
    contour: Image, is_oversize: Callable[[Box], bool], cuts_left: int = 4
) -> Iterator[Image]:
    """Splits touching vehicles at the neck between two convexity defects that face each other."""
    area = cv2.contourArea(contour)
    best, best_score = None, 0.0
    # A contour that is too large for one vehicle is split at a less marked neck.
    strictness = 0.5 if area > 4 * _MIN_AREA_PX and is_oversize(bounds(contour)) else 1.0
    defects = _defects(contour, max(2.0, 0.09 * strictness * math.sqrt(area))) if cuts_left else []
    for (first, depth_1), (second, depth_2) in combinations(defects, 2):
        neck = float(np.linalg.norm(contour[first] - contour[second]))
        halves = (
            contour[first : second + 1],
            np.concatenate([contour[second:], contour[: first + 1]]),
        )
        smaller = min(map(cv2.contourArea, halves))
        score = (depth_1 + depth_2) / (neck + 1)
        wide_enough = smaller > max(2 * _MIN_AREA_PX, 0.1 * area, 1.2 * strictness * neck**2)
        if wide_enough and score > max(0.6 * strictness, best_score):
            best, best_score = halves, score
    if best is None:
        yield contour
        return
    for half in best:
        yield from _split_at_necks(half, is_oversize, cuts_left - 1)


def _defects(contour: Image, min_depth: float) -> list[tuple[int, float]]:
    """Returns the index in the contour and the depth of each deep convexity defect."""
    if len(contour) < 8:
        return []
    try:
        defects = cv2.convexityDefects(contour, cv2.convexHull(contour, returnPoints=False))
    except cv2.error:  # a contour that touches itself
        return []
    found = [] if defects is None else defects.reshape(-1, 4).tolist()
    return sorted((int(at), depth / 256) for _, _, at, depth in found if depth / 256 > min_depth)


def _contours(mask: Image) -> list[Image]:
    return list(cv2.findContours(mask, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0])


def _filled(mask: Image) -> Image:
    return cv2.drawContours(mask, _contours(mask), -1, 255, cv2.FILLED)


def _padded(mask: Image, margin: int) -> Image:
    return cv2.copyMakeBorder(mask, margin, margin, margin, margin, cv2.BORDER_CONSTANT, value=0)


def _morph(mask: Image, operation: int, radius: float) -> Image:
    margin = max(1, round(radius))
    kernel = np.ones((2 * margin + 1, 2 * margin + 1), np.uint8)
    done = cv2.morphologyEx(_padded(mask, margin + 1), operation, kernel)
    return done[margin + 1 : -margin - 1, margin + 1 : -margin - 1].copy()
