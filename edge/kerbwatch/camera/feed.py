"""Keeps the newest frames of a camera at hand, and reconnects whenever it drops."""

import logging
import queue
import threading
from contextlib import closing, suppress

from kerbwatch.camera.pipeline import Frame
from kerbwatch.camera.video import Video, is_file
from kerbwatch.core.errors import KerbwatchError

_RETRY_S = (0.5, 1, 2, 5)
_WAITING_FRAMES = 6  # enough for a burst from the network; a board that is slower drops the oldest

_log = logging.getLogger(__name__)


class Feed:
    """A file is played once, after which there are no frames."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._frames: queue.Queue[Frame] = queue.Queue(_WAITING_FRAMES)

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
                    self._pass_on(video, stop)
            except KerbwatchError as error:
                if not failures:
                    _log.warning("%s; trying again", error)
            if is_file(self._source):
                stop.wait()
            stop.wait(_RETRY_S[min(failures, len(_RETRY_S) - 1)])
            failures += 1

    def _pass_on(self, video: Video, stop: threading.Event) -> None:
        for frame in video.frames_as_they_come():
            while not video.is_live and self._frames.full() and not stop.is_set():
                stop.wait(0.01)  # a file can wait
            if stop.is_set():
                return
            if self._frames.full():
                with suppress(queue.Empty):
                    self._frames.get_nowait()
            self._frames.put(frame)
