"""The small, steady picture of the line's surroundings in which motion is followed."""

import math

import cv2
import numpy as np

from kerbwatch.camera.boxes import Box, Image, Line, Point

_MIN_PIXELS, _USUAL_PIXELS, _MAX_PIXELS = 60_000, 110_000, 220_000
_MAX_SHRINK = 6  # in area, since a large frame may hold small vehicles
_ANCHOR_EVERY_S = 2.0
_MIN_ANCHORS = 12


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
