"""The counter at the kerb: a camera on one side, and the station's bus on the other."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing

import numpy as np

from kerbwatch.camera.detector import Detector
from kerbwatch.camera.health import GRID, Lookout
from kerbwatch.camera.journal import Journal, boot_id
from kerbwatch.camera.modbus import Bus, Registers
from kerbwatch.camera.passes import Pass, Sight
from kerbwatch.camera.pipeline import Pipeline
from kerbwatch.camera.road import Road
from kerbwatch.camera.settings import Settings
from kerbwatch.camera.video import Feed, Frame, Video, check_fit, is_file
from kerbwatch.core.errors import KerbwatchError

_SILENCE_S = 1.5
_FIRST_SAVE_S, _SAVE_EVERY_S = 10, 600

_log = logging.getLogger(__name__)


def run_counter(settings: Settings, stop: threading.Event, new_view: bool = False) -> None:
    source, line = settings.needed_source(), settings.needed_line()
    if not settings.port:
        raise KerbwatchError("no serial port: give --port, or `port` in the settings file")
    if is_file(source):
        with closing(Video(source)) as video:
            check_fit(line, video.first, video.name)
    detector = Detector(settings.model) if settings.model else None
    with closing(Journal(settings.data_dir, boot_id())) as journal:
        registers, feed = Registers(journal), Feed(source)
        bus = Bus(settings.port, settings.baud, settings.address, registers)
        _log.info("Answering as device %d on %s", settings.address, settings.port)
        failures: list[Exception] = []

        def work(job: Callable[[threading.Event], None]) -> None:
            try:
                job(stop)
            except Exception as error:  # half a counter must not go on looking well
                failures.append(error)
                stop.set()

        threads = [threading.Thread(target=work, args=[job]) for job in (bus.serve, feed.read)]
        for thread in threads:
            thread.start()
        try:
            _Watch(settings, detector, journal, registers, new_view).run(feed, stop)
        finally:
            stop.set()
            for thread in threads:
                thread.join()
        if failures:
            raise failures[0]


class _Watch:
    def __init__(
        self,
        settings: Settings,
        detector: Detector | None,
        journal: Journal,
        registers: Registers,
        new_view: bool,
    ) -> None:
        self._settings, self._detector = settings, detector
        self._journal, self._registers = journal, registers
        self._site = repr((settings.line, settings.road))
        saved = None if new_view else journal.landmarks(self._site)
        self._lookout = Lookout(np.frombuffer(saved, "<f4").reshape(GRID[::-1]) if saved else None)
        self._last_frame_s = time.monotonic()
        self._save_at_s = self._last_frame_s + _FIRST_SAVE_S
        self._seeing_since_s = math.inf

    def run(self, feed: Feed, stop: threading.Event) -> None:
        while not stop.is_set():
            if first := feed.take(_SILENCE_S):
                self._count(first, self._unbroken(first, feed, stop))
            if not stop.is_set():
                self._set_sight(Sight.no_frames, self._last_frame_s)

    def _unbroken(self, first: Frame, feed: Feed, stop: threading.Event) -> Iterator[Frame]:
        frame: Frame | None = first
        while frame and frame.image.shape == first.image.shape and not stop.is_set():
            self._last_frame_s = frame.time_s
            self._lookout.look(frame)
            yield frame
            frame = feed.take(_SILENCE_S)
            if frame and frame.time_s - self._last_frame_s > _SILENCE_S:
                return

    def _count(self, first: Frame, frames: Iterator[Frame]) -> None:
        """The time that it takes to learn the road is not counted, and not claimed as seen."""
        line, points = self._settings.needed_line(), self._settings.road
        check_fit(line, first.image, "the camera")
        road = Road(points, first.image.shape[1], first.image.shape[0]) if points else None
        source = self._settings.needed_source()
        opening = Video(source).frames() if is_file(source) else frames
        pipeline = Pipeline(opening, line, self._detector, road)
        for frame in frames:
            state, self._registers.counted_until_s = self._lookout.state, frame.time_s
            self._set_sight(state, frame.time_s if state is Sight.seeing else self._lookout.since_s)
            self._publish(pipeline.feed(frame))
            self._save_landmarks(frame.time_s)
        self._publish(pipeline.finish())

    def _set_sight(self, state: Sight, since_s: float) -> None:
        if state is not self._registers.sight:
            self._registers.set_sight(state, since_s)
            self._seeing_since_s = since_s if state is Sight.seeing else math.inf
            _log.log(logging.WARNING if state else logging.INFO, "Sight: %s", state.name)

    def _publish(self, passes: list[Pass]) -> None:
        # The edge scales counts by the time seen, so a pass from any other time would inflate them.
        if seen := [each for each in passes if each.time_s >= self._seeing_since_s]:
            self._journal.add(seen)

    def _save_landmarks(self, time_s: float) -> None:
        landmarks = self._lookout.landmarks
        if time_s >= self._save_at_s and landmarks is not None and not self._lookout.state:
            self._journal.save_landmarks(self._site, landmarks.astype("<f4").tobytes())
            self._save_at_s = time_s + _SAVE_EVERY_S
