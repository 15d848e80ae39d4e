"""Camera health: detects a dark, covered, frozen or moved camera from its frames."""

import math

import cv2
import numpy as np

from kerbwatch.camera.geometry import Image
from kerbwatch.camera.passes import CameraState
from kerbwatch.camera.video import Frame

MAP_SIZE = (96, 54)
_CHECK_EVERY_S = 0.25
# How long a state must last to be reported. A lorry can fill the view for a while, and a quiet
# stream can repeat a frame.
_DEBOUNCE_S = {
    CameraState.seeing: 1,
    CameraState.frozen: 10,
    CameraState.dark: 3,
    CameraState.covered: 5,
    CameraState.moved: 10,
}
_DARK_BRIGHTNESS = 10
_DARK_RECOVERY_S = 10
_WARM_UP_S, _AVERAGE_OVER_S = 3.0, 120.0
_MAX_SHIFT = 0.04  # of the frame's width


class HealthMonitor:
    """Keeps the camera's debounced `state`, and the time `since_s` from which it holds.

    It compares frames with `edge_map`, the running mean of edge strength on a grid so coarse that
    it shows no vehicle or person.
    """

    def __init__(self, edge_map: Image | None = None) -> None:
        self.edge_map = edge_map
        self.state, self.since_s = CameraState.seeing, -math.inf
        self._candidate, self._candidate_s = CameraState.seeing, -math.inf  # and since when
        self._learnt_s = 0.0 if edge_map is None else _AVERAGE_OVER_S
        self._checked_s = -math.inf
        self._sample: Image | None = None

    def update(self, frame: Frame) -> None:
        if frame.time_s - self._checked_s < _CHECK_EVERY_S:
            return
        candidate = self._classify(frame.image)
        if candidate is not self._candidate:
            self._candidate, self._candidate_s = candidate, frame.time_s
        self._checked_s = frame.time_s
        # Passing headlamps must not end `dark`, or the unlit time between would count as seen.
        lit_again = self.state is CameraState.dark and candidate is CameraState.seeing
        needed_s = _DARK_RECOVERY_S if lit_again else _DEBOUNCE_S[candidate]
        if candidate is not self.state and frame.time_s - self._candidate_s >= needed_s:
            self.state = candidate
            self.since_s = frame.time_s if candidate is CameraState.seeing else self._candidate_s

    def _classify(self, image: Image) -> CameraState:
        small = cv2.resize(image, (4 * MAP_SIZE[0], 4 * MAP_SIZE[1]))
        grey = cv2.cvtColor(small, cv2.COLOR_BGR2GRAY)
        # The top and bottom are left out, where cameras print a running clock.
        middle = grey[len(grey) // 8 : -len(grey) // 8]
        repeated = self._sample is not None and np.array_equal(middle, self._sample)
        self._sample = middle
        smooth = cv2.blur(middle, (5, 5))
        darkest, brightest = np.percentile(smooth[::3, ::3], (1, 99))
        if brightest < _DARK_BRIGHTNESS:
            return CameraState.dark
        edges = _edges(grey)
        reference = self.edge_map if self._learnt_s >= _WARM_UP_S else None
        lost_detail = reference is not None and edges.std() < 0.2 * reference.std()
        if lost_detail or brightest - darkest < 0.05 * brightest + 2:
            return CameraState.covered
        if repeated:
            return CameraState.frozen
        if reference is not None and _has_moved(reference, edges):
            return CameraState.moved
        self._learnt_s = min(self._learnt_s + _CHECK_EVERY_S, _AVERAGE_OVER_S)
        known = edges if self.edge_map is None else self.edge_map
        self.edge_map = known + (edges - known) * np.float32(_CHECK_EVERY_S / self._learnt_s)
        return CameraState.seeing


def _has_moved(reference: Image, edges: Image) -> bool:
    known, now = _high_pass(reference), _high_pass(edges)
    x, y = MAP_SIZE[0] // 6, MAP_SIZE[1] // 6
    correlation = cv2.matchTemplate(now, known[y:-y, x:-x], cv2.TM_CCOEFF_NORMED)
    shift = round(_MAX_SHIFT * MAP_SIZE[0])
    in_place = float(correlation[y - shift : y + shift + 1, x - shift : x + shift + 1].max())
    elsewhere = float(correlation.max())
    # A bare road has too few features to tell a new view from a vehicle in the old one.
    has_features = known[y:-y, x:-x].std() > 0.035
    return elsewhere > max(0.5, in_place + 0.15) or bool(has_features and in_place < 0.2)


def _edges(grey: Image) -> Image:
    """Returns edge strength on the coarse grid, as contrast so that dusk changes it little."""
    soft = cv2.log(cv2.blur(grey, (3, 3)) + np.float32(2 + 0.2 * grey.mean()))
    gradient = cv2.morphologyEx(soft, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    return cv2.resize(gradient, MAP_SIZE, interpolation=cv2.INTER_AREA)


def _high_pass(edges: Image) -> Image:
    root = cv2.sqrt(edges)
    return cv2.subtract(root, cv2.blur(root, (9, 9)))
