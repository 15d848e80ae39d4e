"""The live service: counts from a camera, and serves the passes to the station over Modbus."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing

import numpy as np

from kerbwatch.camera.detector import Detector
from kerbwatch.camera.health import MAP_SIZE, HealthMonitor
from kerbwatch.camera.journal import Journal, boot_id
from kerbwatch.camera.modbus import ModbusServer, Registers
from kerbwatch.camera.passes import CameraState, Pass
from kerbwatch.camera.pipeline import Pipeline
from kerbwatch.camera.road import Road
from kerbwatch.camera.settings import Settings
from kerbwatch.camera.video import Frame, FrameQueue, Video, check_line_fits, is_file
from kerbwatch.core.errors import KerbwatchError

_MAX_FRAME_GAP_S = 1.5
_FIRST_SAVE_S, _SAVE_EVERY_S = 10, 600

_log = logging.getLogger(__name__)


def run_counter(settings: Settings, stop: threading.Event, new_view: bool = False) -> None:
    source, line = settings.require_source(), settings.require_line()
    if not settings.port:
        raise KerbwatchError("no serial port: give --port, or `port` in the settings file")
    if is_file(source):
        with closing(Video(source)) as video:
            check_line_fits(line, video.first, video.name)
    detector = Detector(settings.model) if settings.model else None
    with closing(Journal(settings.data_dir, boot_id())) as journal:
        registers, queue = Registers(journal), FrameQueue(source)
        server = ModbusServer(settings.port, settings.baud, settings.address, registers)
        _log.info("Answering as device %d on %s", settings.address, settings.port)
        failures: list[Exception] = []

        def work(job: Callable[[threading.Event], None]) -> None:
            try:
                job(stop)
            except Exception as error:  # stop everything, or a broken counter would look healthy
                failures.append(error)
                stop.set()

        threads = [threading.Thread(target=work, args=[job]) for job in (server.serve, queue.read)]
        for thread in threads:
            thread.start()
        try:
            _Counter(settings, detector, journal, registers, new_view).run(queue, stop)
        finally:
            stop.set()
            for thread in threads:
                thread.join()
        if failures:
            raise failures[0]


class _Counter:
    """Runs the pipeline and the health monitor on each frame, and publishes their results."""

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
        saved = None if new_view else journal.edge_map(self._site)
        edge_map = np.frombuffer(saved, "<f4").reshape(MAP_SIZE[::-1]) if saved else None
        self._monitor = HealthMonitor(edge_map)
        self._last_frame_s = time.monotonic()
        self._save_at_s = self._last_frame_s + _FIRST_SAVE_S
        self._seeing_since_s = math.inf

    def run(self, queue: FrameQueue, stop: threading.Event) -> None:
        while not stop.is_set():
            if first := queue.take(_MAX_FRAME_GAP_S):
                self._count(first, self._unbroken(first, queue, stop))
            if not stop.is_set():
                self._set_state(CameraState.no_frames, self._last_frame_s)

    def _unbroken(self, first: Frame, queue: FrameQueue, stop: threading.Event) -> Iterator[Frame]:
        """Yields frames until there is a gap, their size changes or the service stops."""
        frame: Frame | None = first
        while frame and frame.image.shape == first.image.shape and not stop.is_set():
            self._last_frame_s = frame.time_s
            self._monitor.update(frame)
            yield frame
            frame = queue.take(_MAX_FRAME_GAP_S)
            if frame and frame.time_s - self._last_frame_s > _MAX_FRAME_GAP_S:
                return

    def _count(self, first: Frame, frames: Iterator[Frame]) -> None:
        """Counts one unbroken run of frames. The warm-up is not counted or reported as seen."""
        line, points = self._settings.require_line(), self._settings.road
        check_line_fits(line, first.image, "the camera")
        road = Road(points, first.image.shape[1], first.image.shape[0]) if points else None
        source = self._settings.require_source()
        opening = Video(source).frames() if is_file(source) else frames
        pipeline = Pipeline(opening, line, self._detector, road)
        for frame in frames:
            state, self._registers.counted_until_s = self._monitor.state, frame.time_s
            since_s = frame.time_s if state is CameraState.seeing else self._monitor.since_s
            self._set_state(state, since_s)
            self._publish(pipeline.feed(frame))
            self._save_edge_map(frame.time_s)
        self._publish(pipeline.finish())

    def _set_state(self, state: CameraState, since_s: float) -> None:
        if state is not self._registers.state:
            self._registers.set_state(state, since_s)
            self._seeing_since_s = since_s if state is CameraState.seeing else math.inf
            _log.log(logging.WARNING if state else logging.INFO, "Camera state: %s", state.name)

    def _publish(self, passes: list[Pass]) -> None:
        # The edge scales counts by the time seen, so a pass from any other time would inflate them.
        if seen := [each for each in passes if each.time_s >= self._seeing_since_s]:
            self._journal.add(seen)

    def _save_edge_map(self, time_s: float) -> None:
        edge_map = self._monitor.edge_map
        if time_s >= self._save_at_s and edge_map is not None and not self._monitor.state:
            self._journal.save_edge_map(self._site, edge_map.astype("<f4").tobytes())
            self._save_at_s = time_s + _SAVE_EVERY_S
