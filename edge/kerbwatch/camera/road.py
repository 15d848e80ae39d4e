"""Road calibration: speed and length, from four measured points on the road.

A vehicle has height, so its box projected onto the road is too long and moves too fast. A moving 3D
block is fitted to its boxes instead.
"""

import math
from collections.abc import Sequence
from itertools import combinations, product

import cv2
import numpy as np

from kerbwatch.camera.geometry import Box, Image
from kerbwatch.core.errors import KerbwatchError

RoadPoint = tuple[float, float, float, float]  # x and y in the frame, then on the road in metres

_FIT_WITHIN_S = 1.5
_MIN_BOXES = 4
_CORNERS = np.array(list(product((-0.5, 0.5), (-0.5, 0.5), (0, 0.6, 1))))  # along, across, up
# A car's roof is set back from its bumpers and sides by about these shares of its size.
_SET_BACK = (_CORNERS[:, 2:] == 1) * np.array(
    [(0.14 if along < 0 else -0.36, -0.15 * across, 0) for along, across, _ in _CORNERS]
)
_MAX_RESIDUAL = 0.08  # of the box's size
_MAX_KMH, _MAX_LENGTH_M = 250, 30


def check_points(points: Sequence[RoadPoint]) -> None:
    if len(points) != 4:
        raise KerbwatchError(f"the road needs four points, not {len(points)}")
    turns = set()
    for corners in combinations(points, 3):
        areas = []
        for a, b, c in ([each[:2] for each in corners], [each[2:] for each in corners]):
            area = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])
            if abs(area) <= 0.01 * max(math.dist(a, b), math.dist(b, c), math.dist(a, c)) ** 2:
                raise KerbwatchError("three of the road points lie in a row; spread them out")
            areas.append(area)
        turns.add(areas[0] * areas[1] > 0)
    if len(turns) > 1:
        raise KerbwatchError("the road points' pixels and metres do not match; are two swapped?")


class Road:
    """The homography between the frame and the road, and the camera's position above it."""

    def __init__(self, points: Sequence[RoadPoint], width: int, height: int) -> None:
        check_points(points)
        table = np.array(points)
        self.origin_m = table[:, 2:].mean(axis=0)  # map coordinates are too large for float32
        metres = (table[:, 2:] - self.origin_m).astype(np.float32)
        self._to_frame = cv2.getPerspectiveTransform(metres, table[:, :2].astype(np.float32))
        self._to_road = np.linalg.inv(self._to_frame)
        self._nadir, self.camera_height_m = _camera_position(self._to_frame, width, height)

    def to_frame(self, metres: Image) -> Image:
        """Projects points on the road, in metres from `origin_m`, into the frame."""
        return _project(self._to_frame, metres)

    def measure(
        self, boxes: Sequence[tuple[float, Box]], visible: Box
    ) -> tuple[float | None, float | None]:
        """Returns km/h and length in metres, each None if the boxes do not determine it.

        Each box comes with its time from the crossing. `visible` is the part of the frame in which
        boxes are not cut off.
        """
        from scipy.optimize import least_squares

        near = [(time_s, box) for time_s, box in boxes if abs(time_s) <= _FIT_WITHIN_S]
        if len(near) < _MIN_BOXES:
            return None, None
        times = np.array([time_s for time_s, _ in near])
        edges = np.array([box for _, box in near])
        sizes = np.array([[box.size] for _, box in near])
        # An edge at the border of the picture is not the vehicle's, and its neighbours may not be.
        shown = np.hstack([edges[:, :2] > visible[:2], edges[:, 2:] < visible[2:]])
        weights = shown * np.where(shown.all(axis=1), 1, 0.3)[:, None] / (0.5 + 0.01 * sizes)
        ground = _project(self._to_road, (edges[:, :2] + edges[:, 2:]) / 2)
        (vx, vy), (x, y) = np.polyfit(times, ground, 1)

        def residuals(block: Image) -> Image:
            *_, acceleration, length, width, height, taper = block
            priors = [
                acceleration / 2,
                (length - 4.5) / 10,
                width - 1.8,
                (height - 1.5) / 3,
                3 * (taper - 0.9),
                5 * max(height - 1.2 - 0.3 * length, 0),  # no vehicle is both short and tall
            ]
            return np.append((self._boxes(block, times) - edges) * weights, priors)

        tallest = min(4.5, 0.8 * self.camera_height_m)
        motion = [x, y, math.atan2(vy, vx), min(math.hypot(vx, vy), 90), 0]
        car, lorry = [*motion, 4.5, 1.8, tallest / 4, 0.9], [*motion, 10, 2.5, 0.75 * tallest, 0.9]
        low = [-np.inf, -np.inf, -np.inf, 0, -8, 0.5, 0.2, 0, 0]
        high = [np.inf, np.inf, np.inf, 100, 8, 40, 4, tallest, 1.2]
        if not np.isfinite(residuals(np.array(car))).all():
            return None, None
        # From ahead, a long low vehicle looks much like a short tall one, so both are tried.
        fits = [
            least_squares(residuals, each, bounds=(low, high), loss="cauchy", max_nfev=40)
            for each in (car, lorry)
        ]
        block = min(fits, key=lambda fit: fit.cost).x
        errors = (np.abs(self._boxes(block, times) - edges) / sizes)[shown]
        speed_kmh, length_m = 3.6 * float(block[3]), float(block[5])
        if not errors.size or np.median(errors) > _MAX_RESIDUAL or speed_kmh > _MAX_KMH:
            return None, None
        both_ends_seen = (shown.sum(axis=0) >= 2).all() and length_m <= _MAX_LENGTH_M
        return round(speed_kmh, 1), round(length_m, 2) if both_ends_seen else None

    def _boxes(self, block: Image, times: Image) -> Image:
        """Returns the block's bounding box in the frame at each time."""
        x, y, heading, speed, acceleration, length, width, height, taper = block
        shape = _CORNERS + _SET_BACK * taper * min(max(2.8 - height, 0), 1)  # lorries are square
        ahead = np.array([math.cos(heading), math.sin(heading)])
        aside = np.array([-ahead[1], ahead[0]])
        along = (speed * times + acceleration * times**2 / 2)[:, None] + shape[:, 0] * length
        corners = along[..., None] * ahead + (shape[:, 1:2] * width) * aside + (x, y)
        # A roof corner is seen where the ray from the camera through it meets the road.
        magnification = self.camera_height_m / (self.camera_height_m - _CORNERS[:, 2:] * height)
        pixels = self.to_frame(self._nadir + (corners - self._nadir) * magnification)
        return np.hstack([pixels.min(axis=1), pixels.max(axis=1)])


def _project(matrix: Image, points: Image) -> Image:
    mapped = points @ matrix[:, :2].T + matrix[:, 2]
    projected: Image = mapped[..., :2] / mapped[..., 2:]
    return projected


def _camera_position(to_frame: Image, width: int, height: int) -> tuple[Image, float]:
    """Returns the point under the camera and its height, for square pixels and a centred lens."""
    centred = np.array([[1, 0, -width / 2], [0, 1, -height / 2], [0, 0, 1]]) @ to_frame

    def axes(focal_px: float) -> Image:
        scaled: Image = centred / [[focal_px], [focal_px], [1]]
        return scaled

    def skew(focal_px: float) -> float:
        """The right focal length keeps the road's axes square. From straight above, any does."""
        longer, shorter = np.linalg.svd(axes(focal_px)[:, :2], compute_uv=False)
        return math.log(longer / shorter) + 0.01 * abs(math.log(focal_px / width))

    pose = axes(min(np.geomspace(0.3 * width, 8 * width, 400), key=skew))
    pose /= np.linalg.norm(pose[:, :2], axis=0).mean()
    rotation = np.column_stack([pose[:, 0], pose[:, 1], np.cross(pose[:, 0], pose[:, 1])])
    position = -np.linalg.solve(rotation, pose[:, 2])
    return position[:2], abs(float(position[2]))
