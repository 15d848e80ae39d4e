"""Video input from a file, a USB camera or a network stream."""

import logging
import os
import queue
import re
import threading
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

import cv2

from kerbwatch.camera.geometry import Image, Line
from kerbwatch.core.errors import KerbwatchError

_MAX_PIXELS = 4096 * 2304
_MIN_SIDE_PX = 48
_STREAM_TIMEOUT_MS = 5000
_DEFAULT_FPS = 25.0
_MAX_DAMAGED_FRAMES = 100  # this many in a row are taken as the end of a file
_MAX_LAG_S = 0.4
_RETRY_S = (0.5, 1, 2, 5)
_QUEUE_FRAMES = 6  # enough for a burst from the network; a board that is too slow drops the oldest

_log = logging.getLogger(__name__)

# FFmpeg's and OpenCV's own messages would quote a stream's password.
os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
cv2.setNumThreads(1)


class Frame(NamedTuple):
    number: int
    time_s: float
    image: Image


def _is_stream(source: str) -> bool:
    return bool(re.match(r"(rtsps?|https?)://", source, re.IGNORECASE))


def _is_device(source: str) -> bool:
    return source.isdecimal() or source.startswith(("/dev/video", "/dev/v4l/"))


def is_file(source: str) -> bool:
    return not _is_stream(source) and not _is_device(source)


def _without_login(source: str) -> str:
    """Cuts a stream's address to its scheme and host, as a password may be in any other part."""
    if not _is_stream(source):
        return source
    scheme, _, rest = source.partition("://")
    return f"{scheme}://{re.split('[/?]', rest.rpartition('@')[2])[0]}"


def check_line_fits(line: Line, frame: Image, name: str) -> None:
    height, width = frame.shape[:2]
    if min(line) < 0 or line.bounds.right > width or line.bounds.bottom > height:
        raise KerbwatchError(
            f"the line {','.join(f'{each:g}' for each in line)} does not fit in {name}, "
            f"whose frames are {width} × {height}"
        )


class Video:
    """A source of frames, which stays open until they have been read or it is closed."""

    def __init__(self, source: str) -> None:
        self.name = _without_login(source)
        self.is_live = not is_file(source)
        self._capture = _open(source)
        ok, self.first = self._capture.read()
        if not ok:
            self.close()
            cause = "gives no frames" if self.is_live else "is not a video that can be read"
            raise KerbwatchError(f"{self.name} {cause}")
        self.height, self.width = self.first.shape[:2]
        if self.width * self.height > _MAX_PIXELS or min(self.width, self.height) < _MIN_SIDE_PX:
            self.close()
            raise KerbwatchError(
                f"{self.name}: its frames are {self.width} × {self.height}; "
                f"they may be from {_MIN_SIDE_PX} pixels a side up to 4096 × 2304"
            )
        fps = self._capture.get(cv2.CAP_PROP_FPS)
        self.fps = fps if 0.1 <= fps <= 1000 else _DEFAULT_FPS
        self.stated_frames = max(0, int(self._capture.get(cv2.CAP_PROP_FRAME_COUNT)))

    def frames(self) -> Iterator[Frame]:
        """Yields frames timed from the first by their stamps, or else by the stated frame rate."""
        number, time_s, image, stamp_s = 0, 0.0, self.first, self._stamp_s()
        try:
            while True:
                yield Frame(number, time_s, image)
                for _ in range(1 if self.is_live else _MAX_DAMAGED_FRAMES):
                    ok, image = self._capture.read()
                    number += 1
                    if ok or number >= self.stated_frames:
                        break
                if not ok or image.shape != self.first.shape:
                    return
                before_s, stamp_s = stamp_s, self._stamp_s()
                time_s += stamp_s - before_s if stamp_s > before_s else 1 / self.fps
        finally:
            self.close()

    def real_time_frames(self) -> Iterator[Frame]:
        """Yields frames timed by `time.monotonic`, playing a file at its own speed.

        Networks deliver frames in bursts, so the stamps give the spacing, and the earliest arrivals
        tie them to the clock.
        """
        start_s = time.monotonic()
        last_s = start_s - 1
        for frame in self.frames():
            late_s = time.monotonic() - (start_s + frame.time_s)
            if not self.is_live:
                time.sleep(max(0, -late_s))
            elif late_s < 0:
                start_s += late_s
            else:  # a camera's clock may run slow, and Motion JPEG's stamps are made up
                start_s += max(0.005 * late_s, late_s - _MAX_LAG_S)
            last_s = max(start_s + frame.time_s, last_s + 0.001)
            yield frame._replace(time_s=last_s)

    def close(self) -> None:
        self._capture.release()

    def _stamp_s(self) -> float:
        return self._capture.get(cv2.CAP_PROP_POS_MSEC) / 1000


def _open(source: str) -> cv2.VideoCapture:
    if _is_device(source):
        return cv2.VideoCapture(int(source) if source.isdecimal() else source, cv2.CAP_V4L2)
    options = [cv2.CAP_PROP_N_THREADS, 1]
    if _is_stream(source):
        options += [cv2.CAP_PROP_OPEN_TIMEOUT_MSEC, _STREAM_TIMEOUT_MS]
        options += [cv2.CAP_PROP_READ_TIMEOUT_MSEC, _STREAM_TIMEOUT_MS]
        return cv2.VideoCapture(source, cv2.CAP_FFMPEG, options)
    try:
        Path(source).open("rb").close()
    except OSError as error:
        raise KerbwatchError(f"{source}: {error.strerror}") from None
    # A relative name with a colon would be taken for a protocol.
    return cv2.VideoCapture(str(Path(source).absolute()), cv2.CAP_FFMPEG, options)


class FrameQueue:
    """Queues a camera's newest frames, and reconnects when it drops. A file is played once."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._frames: queue.Queue[Frame] = queue.Queue(_QUEUE_FRAMES)

    def take(self, timeout_s: float) -> Frame | None:
        with suppress(queue.Empty):
            return self._frames.get(timeout=timeout_s)
        return None

    def read(self, stop: threading.Event) -> None:
        failures = 0
        while not stop.is_set():
            try:
                with closing(Video(self._source)) as video:
                    _log.info("Reading %s, %d × %d", video.name, video.width, video.height)
                    failures = 0
                    self._enqueue(video, stop)
            except KerbwatchError as error:
                if not failures:
                    _log.warning("%s; trying again", error)
            if is_file(self._source):
                stop.wait()
            stop.wait(_RETRY_S[min(failures, len(_RETRY_S) - 1)])
            failures += 1

    def _enqueue(self, video: Video, stop: threading.Event) -> None:
        for frame in video.real_time_frames():
            while not video.is_live and self._frames.full() and not stop.is_set():
                stop.wait(0.01)  # a file can wait
            if stop.is_set():
                return
            if self._frames.full():
                with suppress(queue.Empty):
                    self._frames.get_nowait()
            self._frames.put(frame)
