"""The only pictures that the counter ever writes, each on request: a preview, and a video."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import cv2
import numpy as np

from kerbwatch.camera.geometry import Box, Image, Line, Point
from kerbwatch.camera.passes import Pass
from kerbwatch.camera.road import Road, RoadPoint
from kerbwatch.camera.video import Video
from kerbwatch.core.errors import KerbwatchError

_YELLOW, _CYAN, _GREEN, _WHITE = (0, 230, 255), (255, 230, 0), (60, 220, 60), (255, 255, 255)
_CODECS = {".mp4": "mp4v", ".avi": "MJPG"}


def write_preview(path: Path, frame: Image, line: Line | None, points: Sequence[RoadPoint]) -> None:
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise KerbwatchError(f"{path}: the preview's name must end in .png or .jpg")
    picture = frame.copy()
    _draw_rulers(picture)
    if points:
        _draw_road(picture, points)
    if line:
        _draw_line(picture, line)
    path.write_bytes(cv2.imencode(path.suffix.lower(), picture)[1].tobytes())


class AnnotatedVideo:
    def __init__(self, path: Path, video: Video, line: Line) -> None:
        if path.suffix.lower() not in _CODECS:
            raise KerbwatchError(f"{path}: the annotated video's name must end in .mp4 or .avi")
        path.open("ab").close()  # OpenCV would not say why it cannot write
        codec = cv2.VideoWriter.fourcc(*_CODECS[path.suffix.lower()])
        size = video.width, video.height
        self._writer = cv2.VideoWriter(str(path.absolute()), codec, round(video.fps, 2), size)
        if not self._writer.isOpened():
            raise KerbwatchError(f"{path}: a video cannot be written here")
        self._line = line

    def add(self, frame: Image, boxes: Sequence[tuple[Box, bool]], passes: Sequence[Pass]) -> None:
        picture = frame.copy()
        _draw_line(picture, self._line)
        for box, crossed in boxes:
            colour = _GREEN if crossed else _CYAN
            cv2.rectangle(picture, _whole(box[:2]), _whole(box[2:]), colour, _weight(picture))
        back = sum(each.direction for each in passes)
        text = f"direction 0: {len(passes) - back}   direction 1: {back}"
        _write(picture, text + (f"   last: {passes[-1].label}" if passes else ""), (6, 0), _WHITE)
        self._writer.write(picture)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.release()


def _draw_rulers(picture: Image) -> None:
    """A grid with its pixel positions, from which the line and the road points can be read off."""
    height, width = picture.shape[:2]
    step = next(step for step in (50, 100, 200, 500) if width / step <= 13)
    ruled = picture.copy()
    ruled[::step], ruled[:, ::step] = _WHITE, _WHITE
    cv2.addWeighted(ruled, 0.35, picture, 0.65, 0, dst=picture)
    for x in range(step, width, step):
        _write(picture, str(x), (x + 2, 0), _WHITE)
    for y in range(step, height, step):
        _write(picture, str(y), (2, y - 2), _WHITE)


def _draw_line(picture: Image, line: Line) -> None:
    weight = _weight(picture)
    cv2.line(picture, _whole(line[:2]), _whole(line[2:]), _YELLOW, weight, cv2.LINE_AA)
    middle, reach = np.array(line.bounds.centre), np.array(line.normal) * len(picture) / 10
    for direction, tip in enumerate((middle + reach, middle - reach)):
        cv2.arrowedLine(picture, _whole(middle), _whole(tip), _YELLOW, weight, cv2.LINE_AA, 0, 0.25)
        _write(picture, f"direction {direction}", (tip[0] + 8, tip[1]), _YELLOW)


def _draw_road(picture: Image, points: Sequence[RoadPoint]) -> None:
    """Squares of whole metres: after a wrong measurement, they do not lie on the road."""
    road = Road(points, picture.shape[1], picture.shape[0])
    metres = np.array(points)[:, 2:] - road.origin_m
    low, high = metres.min(axis=0), metres.max(axis=0)
    step_m = math.ceil((high - low).max() / 25)
    for axis in (0, 1):
        for position in np.arange(low[axis], high[axis] + 1e-6, step_m):
            ends = np.array([low, high])
            ends[:, axis] = position
            start, end = road.to_frame(ends).clip(-1e5, 1e5)
            cv2.line(picture, _whole(start), _whole(end), _CYAN, 1, cv2.LINE_AA)
    for x, y, x_m, y_m in points:
        cv2.circle(picture, _whole((x, y)), 3 * _weight(picture), _CYAN, cv2.FILLED, cv2.LINE_AA)
        _write(picture, f"{x_m:g}, {y_m:g} m", (x + 8, y - 6), _CYAN)
    _write(picture, f"squares of {step_m} m", (picture.shape[1], picture.shape[0]), _CYAN)


def _write(picture: Image, text: str, at: Point, colour: tuple[int, int, int]) -> None:
    """On a dark plate, and kept inside the picture."""
    height, width = picture.shape[:2]
    font, scale = cv2.FONT_HERSHEY_SIMPLEX, max(0.35, width / 1800)
    (across, up), below = cv2.getTextSize(text, font, scale, 1)
    x = round(max(1, min(at[0], width - across - 2)))
    y = round(max(up + 2, min(at[1], height - below - 1)))
    picture[y - up - 2 : y + below, x - 1 : x + across + 1] //= 3
    cv2.putText(picture, text, (x, y), font, scale, colour, 1, cv2.LINE_AA)


def _weight(picture: Image) -> int:
    return max(1, round(len(picture) / 300))


def _whole(point: Sequence[float] | Image) -> tuple[int, int]:
    return round(point[0]), round(point[1])
