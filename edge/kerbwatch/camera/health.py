"""Camera health: detects a dark, covered, frozen or moved camera from its frames."""

import math

import cv2
import numpy as np

from kerbwatch.camera.geometry import Image
from kerbwatch.camera.passes import Sight
from kerbwatch.camera.video import Frame

GRID = (96, 54)
_LOOK_EVERY_S = 0.25
# How long a sign must last. A lorry can fill the view, and a quiet stream can repeat a frame.
_CONFIRM_S = {Sight.seeing: 1, Sight.frozen: 10, Sight.dark: 3, Sight.covered: 5, Sight.moved: 10}
_DARK_LEVEL = 10
_LAMP_PASSES_S = 10
_LEARN_S, _REMEMBER_S = 3.0, 120.0
_MAX_SHIFT = 0.04  # of the frame's width


class Lookout:
    """`landmarks` is the mean strength of edges on a coarse grid: it shows no vehicle or person."""

    def __init__(self, landmarks: Image | None = None) -> None:
        self.landmarks = landmarks
        self.state, self.since_s = Sight.seeing, -math.inf
        self._sign, self._sign_since_s = Sight.seeing, -math.inf
        self._learnt_s = 0.0 if landmarks is None else _REMEMBER_S
        self._looked_s = -math.inf
        self._sample: Image | None = None

    def look(self, frame: Frame) -> None:
        if frame.time_s - self._looked_s < _LOOK_EVERY_S:
            return
        sign = self._read(frame.image)
        if sign is not self._sign:
            self._sign, self._sign_since_s = sign, frame.time_s
        self._looked_s = frame.time_s
        # On an unlit road, passing headlamps are not sight: the time between would go uncounted.
        lit_again = self.state is Sight.dark and sign is Sight.seeing
        needed_s = _LAMP_PASSES_S if lit_again else _CONFIRM_S[sign]
        if sign is not self.state and frame.time_s - self._sign_since_s >= needed_s:
            self.state = sign
            self.since_s = frame.time_s if sign is Sight.seeing else self._sign_since_s

    def _read(self, image: Image) -> Sight:
        grey = cv2.cvtColor(cv2.resize(image, (4 * GRID[0], 4 * GRID[1])), cv2.COLOR_BGR2GRAY)
        # The top and bottom are left out, where cameras print a running clock.
        middle = grey[len(grey) // 8 : -len(grey) // 8]
        repeated = self._sample is not None and np.array_equal(middle, self._sample)
        self._sample = middle
        smooth = cv2.blur(middle, (5, 5))
        darkest, brightest = np.percentile(smooth[::3, ::3], (1, 99))
        if brightest < _DARK_LEVEL:
            return Sight.dark
        edges = _edges(grey)
        if brightest - darkest < 0.05 * brightest + 2 or self._has_lost_detail(edges):
            return Sight.covered
        if repeated:
            return Sight.frozen
        if self._has_moved(edges):
            return Sight.moved
        self._learnt_s = min(self._learnt_s + _LOOK_EVERY_S, _REMEMBER_S)
        known = edges if self.landmarks is None else self.landmarks
        self.landmarks = known + (edges - known) * np.float32(_LOOK_EVERY_S / self._learnt_s)
        return Sight.seeing

    def _has_lost_detail(self, edges: Image) -> bool:
        if self.landmarks is None or self._learnt_s < _LEARN_S:
            return False
        return bool(edges.std() < 0.2 * self.landmarks.std())

    def _has_moved(self, edges: Image) -> bool:
        if self.landmarks is None or self._learnt_s < _LEARN_S:
            return False
        known, now = _peaks(self.landmarks), _peaks(edges)
        x, y = GRID[0] // 6, GRID[1] // 6
        likeness = cv2.matchTemplate(now, known[y:-y, x:-x], cv2.TM_CCOEFF_NORMED)
        reach = round(_MAX_SHIFT * GRID[0])
        in_place = float(likeness[y - reach : y + reach + 1, x - reach : x + reach + 1].max())
        elsewhere = float(likeness.max())
        # A bare road has too few marks to tell a new view from a vehicle in the old one.
        marked = known[y:-y, x:-x].std() > 0.035
        return elsewhere > max(0.5, in_place + 0.15) or bool(marked and in_place < 0.2)


def _edges(grey: Image) -> Image:
    """As contrast, so that dusk changes little."""
    soft = cv2.log(cv2.blur(grey, (3, 3)) + np.float32(2 + 0.2 * grey.mean()))
    relief = cv2.morphologyEx(soft, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    return cv2.resize(relief, GRID, interpolation=cv2.INTER_AREA)


def _peaks(edges: Image) -> Image:
    root = cv2.sqrt(edges)
    return cv2.subtract(root, cv2.blur(root, (9, 9)))
