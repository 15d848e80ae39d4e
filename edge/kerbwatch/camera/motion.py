"""Motion detection: finds the moving objects near the line by background subtraction."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import cv2
import numpy as np

from kerbwatch.camera.geometry import Box, Image, Line, Point, bounds, hull

_MIN_PIXELS, _USUAL_PIXELS, _MAX_PIXELS = 60_000, 110_000, 220_000
_MAX_SHRINK = 6  # in area, since a large frame may hold small vehicles
_ANCHOR_EVERY_S = 2.0
_MIN_ANCHORS = 12


_FOLLOW_S = 1.5  # how quickly the background follows the light
_ABSORB_S = 0.8  # a change that stands still so long is scenery, unless a vehicle holds it
_FORGET_S = 45.0
_RESTLESS_S = 4.0  # memory of each pixel's own unrest: leaves, water, compression
_LEARN_EVERY_S = 0.19
_SAMPLE = np.s_[4::9, 4::9]
_3X3 = np.ones((3, 3), np.uint8)
_5X5 = np.ones((5, 5), np.uint8)

_NIGHT_LEVEL = 75
_WHITE = 225
_MAX_LAMPS = 60

MIN_AREA = 14
REACH = 4.0  # from the line, in a thing's own sizes; what is further away cannot cross it soon
_MAX_PATCHES = 80
_SHARP = 1.25  # the least ratio across an edge
_9X9 = np.ones((9, 9), np.uint8)

_SPREAD = 0.7  # pixels by which smoothing widens an outline
_THIN = 4.5  # half the width of a patch that is too small to show any detail


class View:
    """Maps between the camera's frame and the view, following a mast that sways or drifts."""

    def __init__(self, width: int, height: int, line: Line) -> None:
        self.frame = Box(0, 0, width, height)
        margin = max(0.8 * line.length, 0.35 * max(width, height))
        self._crop = Box(*map(round, line.bounds.grown(margin).clipped(self.frame)))
        pixels = min(max(self._crop.area, _MIN_PIXELS), _USUAL_PIXELS)
        pixels = min(max(pixels, self._crop.area / _MAX_SHRINK), _MAX_PIXELS)
        zoom = math.sqrt(pixels / self._crop.area)
        self._size = round(self._crop.width * zoom), round(self._crop.height * zoom)
        self._zoom = self._size[0] / self._crop.width, self._size[1] / self._crop.height
        self.bounds = Box(0, 0, *self._size)
        self._sway: Image = np.eye(2, 3)  # from the steady view to the view as it comes
        self._anchors: Image | None = None
        self._anchor_picture: Image = np.zeros(0)
        self._anchored_s = -math.inf
        self.line = Line(*self._to_view((line.x1, line.y1)), *self._to_view((line.x2, line.y2)))

    def shrink(self, frame: Image) -> Image:
        picture = frame[self._crop.pixels()]
        while picture.shape[1] >= 1.9 * self._size[0]:  # halving is far quicker than any area mean
            picture = cv2.resize(picture, (picture.shape[1] // 2, picture.shape[0] // 2))
        return cv2.resize(picture, self._size)

    def anchor(self, background: Image, time_s: float) -> None:
        """Now and then, picks the corners of the empty scene that the view is held to."""
        if time_s - self._anchored_s < _ANCHOR_EVERY_S:
            return
        self._anchored_s = time_s
        self._anchor_picture = _detail(background.clip(0, 255).astype(np.uint8))
        spacing = self.bounds.size / 14
        self._anchors = cv2.goodFeaturesToTrack(self._anchor_picture, 40, 0.02, spacing)

    def steady(self, picture: Image) -> Image:
        self._follow(picture)
        corners = np.array([[0, 0, 1], [*self._size, 1]])
        if np.abs(corners @ self._sway.T - corners[:, :2]).max() < 0.3:
            return picture
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(
            picture, self._sway, self._size, flags=flags, borderMode=cv2.BORDER_REPLICATE
        )

    def _follow(self, picture: Image) -> None:
        if self._anchors is None or len(self._anchors) < _MIN_ANCHORS:
            return
        found, ok, _ = cv2.calcOpticalFlowPyrLK(
            self._anchor_picture,
            _detail(picture),
            self._anchors,
            cv2.transform(self._anchors, self._sway),
            winSize=(16, 16),
            maxLevel=1,
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 8, 0.03),
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        kept = ok.ravel() == 1
        if kept.sum() < _MIN_ANCHORS:
            return
        sway, agreeing = cv2.estimateAffinePartial2D(
            self._anchors[kept], found[kept], ransacReprojThreshold=0.7, maxIters=50
        )
        # A vehicle that drags a few corners along must not take the view with it.
        if sway is not None and agreeing.sum() >= max(_MIN_ANCHORS, 0.5 * len(kept)):
            self._sway = sway

    def to_frame(self, box: Box) -> Box:
        return Box(*self._to_frame(box[:2]), *self._to_frame(box[2:]))

    def to_view(self, box: Box) -> Box:
        return Box(*self._to_view(box[:2]), *self._to_view(box[2:]))

    def to_surveyed(self, box: Box) -> Box:
        """In the frame as it was before any sway, which is where the road points were marked."""
        return Box(*self._enlarged(box[:2]), *self._enlarged(box[2:]))

    def _enlarged(self, point: Point) -> Point:
        return point[0] / self._zoom[0] + self._crop.left, point[1] / self._zoom[1] + self._crop.top

    def _to_frame(self, point: Point) -> Point:
        return self._enlarged((self._sway @ (*point, 1)).tolist())

    def _to_view(self, point: Point) -> Point:
        x = (point[0] - self._crop.left) * self._zoom[0]
        y = (point[1] - self._crop.top) * self._zoom[1]
        x, y = (cv2.invertAffineTransform(self._sway) @ np.array((x, y, 1))).tolist()
        return x, y


def _detail(picture: Image) -> Image:
    """Fine structure alone, so that a change of exposure does not look like movement."""
    grey = cv2.cvtColor(picture, cv2.COLOR_BGR2GRAY)
    return cv2.addWeighted(grey, 2, cv2.blur(grey, (9, 9)), -2, 128)


@dataclass(frozen=True)
class Comparison:
    picture: Image
    grey: Image
    empty: Image  # the background, in this picture's exposure
    empty_grey: Image
    changed: Image  # 255 where they differ
    level: float  # the scene's mean brightness
    floor: float  # the least difference that is not noise


class Background:
    def __init__(self, pictures: Sequence[Image]) -> None:
        layers = [_smoothed(_exposed_as(pictures[0], picture)) for picture in pictures]
        self.picture: Image = _median(layers).astype(np.float32)
        shape = self.picture.shape[:2]
        self._unrest: Image = np.zeros(shape, np.float32)
        self._still_s: Image = np.zeros(shape, np.float32)
        self._changed: Image = np.zeros(shape, np.uint8)
        self._difference = self._limit = self._changed
        self._current = layers[0]
        self._grey = self._grey_before = _grey(layers[0])
        self._unlearnt_s = 0.0
        self._refresh()

    def compare(self, picture: Image) -> Comparison:
        self._current = current = _smoothed(picture)
        self._match_exposure(current)
        self._grey = _grey(current)
        self._difference = largest_channel(cv2.absdiff(current, self._empty))
        sample = np.sort(self._difference[_SAMPLE], axis=None)
        noise = float(sample[: len(sample) // 2].mean())
        floor = max(3.0, 4.6 * noise, 0.06 * self._level)
        in_proportion = cv2.convertScaleAbs(self._empty_grey, alpha=0.05, beta=floor)
        self._limit = cv2.max(in_proportion, self._unrest_limit)
        changed = cv2.medianBlur(cv2.compare(self._difference, self._limit, cv2.CMP_GT), 3)
        self._changed = changed = cv2.morphologyEx(changed, cv2.MORPH_CLOSE, _3X3)
        return Comparison(
            current, self._grey, self._empty, self._empty_grey, changed, self._level, floor
        )

    def learn(self, step_s: float, held: Iterable[Box]) -> None:
        """Takes in the picture last compared, except where vehicles are."""
        self._unlearnt_s += step_s
        if self._unlearnt_s < _LEARN_EVERY_S:
            return
        step_s, self._unlearnt_s = self._unlearnt_s, 0.0
        free = np.full_like(self._changed, 255)
        for box in held:
            free[box.grown(2 + 0.1 * box.size).pixels()] = 0
        busy: Image = cv2.dilate(self._changed, _5X5)
        half_limit = self._limit >> 1
        stirring = cv2.compare(cv2.absdiff(self._grey, self._grey_before), half_limit, cv2.CMP_GT)
        self._grey_before = self._grey
        foreign: Image = cv2.bitwise_and(busy, free)
        clear: Image = cv2.subtract(free, busy)
        self._still_s += step_s
        self._still_s *= cv2.subtract(foreign, cv2.dilate(stirring, _5X5)) > 0
        for mask, time_s in (
            (clear, _FOLLOW_S),
            (foreign, _FORGET_S),
            (as_mask(self._still_s > _ABSORB_S), _ABSORB_S / 5),
        ):
            if cv2.hasNonZero(mask):
                cv2.accumulateWeighted(self._current, self.picture, _rate(step_s, time_s), mask)
        unrest = cv2.min(self._difference, half_limit)
        cv2.accumulateWeighted(unrest, self._unrest, _rate(step_s, _RESTLESS_S), clear)
        self._refresh()

    def _refresh(self) -> None:
        self._empty = cv2.convertScaleAbs(self.picture)
        self._empty_grey = _grey(self._empty)
        self._level = cv2.mean(self._empty_grey)[0]
        self._unrest_limit = cv2.convertScaleAbs(self._unrest, alpha=3.3)

    def _match_exposure(self, current: Image) -> None:
        clear = self._changed[_SAMPLE] == 0
        if clear.mean() < 0.2:
            clear[:] = True
        was, now = self.picture[_SAMPLE][clear], current[_SAMPLE][clear].astype(np.float32)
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


def largest_channel(picture: Image) -> Image:
    blue, green, red = cv2.split(picture)
    return cv2.max(cv2.max(blue, green), red)


def as_mask(condition: Image) -> Image:
    return condition.view(np.uint8) * np.uint8(255)


def _median(pictures: Sequence[Image]) -> Image:
    """By sorting whole pictures against each other, which is far quicker than pixel by pixel."""
    layers = list(pictures)
    for turn in range(len(layers)):
        for at in range(turn % 2, len(layers) - 1, 2):
            pair = layers[at], layers[at + 1]
            layers[at : at + 2] = cv2.min(*pair), cv2.max(*pair)
    return layers[len(layers) // 2]


def _rate(step_s: float, time_s: float) -> float:
    return 1 - math.exp(-step_s / time_s)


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
