"""Draws the set-up preview and the annotated video, the only pictures that the counter writes."""

import math
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple, Self

import cv2
import numpy as np

from kerbwatch.camera.geometry import Box, Image, Line, Point
from kerbwatch.camera.passes import Pass
from kerbwatch.camera.road import Road, RoadPoint
from kerbwatch.camera.settings import Settings
from kerbwatch.camera.video import Video, check_line_fits
from kerbwatch.core.errors import KerbwatchError

_YELLOW, _CYAN, _GREEN, _WHITE = (0, 230, 255), (255, 230, 0), (60, 220, 60), (255, 255, 255)
_CODECS = {".mp4": "mp4v", ".avi": "MJPG"}
_SETTLE_S = 1.0  # a camera's first frames are badly exposed


class Preview(NamedTuple):
    width: int
    height: int
    camera_height_m: float | None  # as the road points imply it


def write_preview(path: Path, settings: Settings) -> Preview:
    """Writes one frame of the source, with a pixel grid, the line and the road points on it."""
    with closing(Video(settings.require_source())) as video:
        for frame in video.frames():
            if not video.is_live or frame.time_s >= _SETTLE_S:
                break
    line = settings.require_line() if settings.line else None
    if line:
        check_line_fits(line, frame.image, video.name)
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise KerbwatchError(f"{path}: the preview's name must end in .png or .jpg")
    road = Road(settings.road, video.width, video.height) if settings.road else None
    picture = frame.image.copy()
    _draw_rulers(picture)
    if road:
        _draw_road(picture, road, settings.road)
    if line:
        _draw_line(picture, line)
    path.write_bytes(cv2.imencode(path.suffix.lower(), picture)[1].tobytes())
    return Preview(video.width, video.height, round(road.camera_height_m, 1) if road else None)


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
            cv2.rectangle(
                picture, _rounded(box[:2]), _rounded(box[2:]), colour, _thickness(picture)
            )
        back = sum(each.direction for each in passes)
        text = f"direction 0: {len(passes) - back}   direction 1: {back}"
        _draw_text(
            picture, text + (f"   last: {passes[-1].label}" if passes else ""), (6, 0), _WHITE
        )
        self._writer.write(picture)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.release()


def _draw_rulers(picture: Image) -> None:
    """Draws a labelled pixel grid, from which the line and the road points can be read off."""
    height, width = picture.shape[:2]
    step = next(step for step in (50, 100, 200, 500) if width / step <= 13)
    ruled = picture.copy()
    ruled[::step], ruled[:, ::step] = _WHITE, _WHITE
    cv2.addWeighted(ruled, 0.35, picture, 0.65, 0, dst=picture)
    for x in range(step, width, step):
        _draw_text(picture, str(x), (x + 2, 0), _WHITE)
    for y in range(step, height, step):
        _draw_text(picture, str(y), (2, y - 2), _WHITE)


def _draw_line(picture: Image, line: Line) -> None:
    thickness = _thickness(picture)
    cv2.line(picture, _rounded(line[:2]), _rounded(line[2:]), _YELLOW, thickness, cv2.LINE_AA)
    middle, arrow = np.array(line.bounds.centre), np.array(line.normal) * len(picture) / 10
    for direction, tip in enumerate((middle + arrow, middle - arrow)):
        cv2.arrowedLine(
            picture, _rounded(middle), _rounded(tip), _YELLOW, thickness, cv2.LINE_AA, 0, 0.25
        )
        _draw_text(picture, f"direction {direction}", (tip[0] + 8, tip[1]), _YELLOW)


def _draw_road(picture: Image, road: Road, points: Sequence[RoadPoint]) -> None:
    """Draws the road points and a grid in metres, which lies askew if a point is wrong."""
    metres = np.array(points)[:, 2:] - road.origin_m
    low, high = metres.min(axis=0), metres.max(axis=0)
    step_m = math.ceil((high - low).max() / 25)
    for axis in (0, 1):
        for position in np.arange(low[axis], high[axis] + 1e-6, step_m):
            ends = np.array([low, high])
            ends[:, axis] = position
            start, end = road.to_frame(ends).clip(-1e5, 1e5)
            cv2.line(picture, _rounded(start), _rounded(end), _CYAN, 1, cv2.LINE_AA)
    for x, y, x_m, y_m in points:
        cv2.circle(
            picture, _rounded((x, y)), 3 * _thickness(picture), _CYAN, cv2.FILLED, cv2.LINE_AA
        )
        _draw_text(picture, f"{x_m:g}, {y_m:g} m", (x + 8, y - 6), _CYAN)
    _draw_text(picture, f"squares of {step_m} m", (picture.shape[1], picture.shape[0]), _CYAN)


def _draw_text(picture: Image, text: str, at: Point, colour: tuple[int, int, int]) -> None:
    """Draws text on a dark background, kept inside the picture."""
    height, width = picture.shape[:2]
    font, scale = cv2.FONT_HERSHEY_SIMPLEX, max(0.35, width / 1800)
    (across, up), below = cv2.getTextSize(text, font, scale, 1)
    x = round(max(1, min(at[0], width - across - 2)))
    y = round(max(up + 2, min(at[1], height - below - 1)))
    picture[y - up - 2 : y + below, x - 1 : x + across + 1] //= 3
    cv2.putText(picture, text, (x, y), font, scale, colour, 1, cv2.LINE_AA)


def _thickness(picture: Image) -> int:
    return max(1, round(len(picture) / 300))


def _rounded(point: Sequence[float] | Image) -> tuple[int, int]:
    return round(point[0]), round(point[1])
