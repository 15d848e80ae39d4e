"""Counts a video file from start to end."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from kerbwatch.camera.detector import Detector
from kerbwatch.camera.drawing import AnnotatedVideo
from kerbwatch.camera.health import HealthMonitor
from kerbwatch.camera.passes import CameraState, Pass
from kerbwatch.camera.pipeline import Pipeline
from kerbwatch.camera.road import Road
from kerbwatch.camera.settings import Settings
from kerbwatch.camera.video import Video, check_line_fits
from kerbwatch.core.errors import KerbwatchError


@dataclass
class Outage:
    """A period in which the camera did not see the road."""

    state: str
    from_s: float
    to_s: float


@dataclass
class Count:
    """The result of counting a recording. `stated_frames` is what the file says it holds."""

    frames: int = 0
    seconds: float = 0.0
    passes: list[Pass] = field(default_factory=list)
    not_seen: list[Outage] = field(default_factory=list)
    stated_frames: int = 0

    @property
    def is_truncated(self) -> bool:
        return self.frames < 0.95 * self.stated_frames - 2


def count_recording(
    path: Path,
    settings: Settings,
    annotated: Path | None = None,
    on_progress: Callable[[Count], None] = lambda _: None,
) -> Count:
    line = settings.require_line()
    with ExitStack() as stack:
        # The opening is read twice, so that vehicles in the very first frames are counted too.
        opening, video = (Video(str(path.absolute())) for _ in range(2))
        stack.callback(opening.close)
        stack.callback(video.close)
        check_line_fits(line, video.first, str(path))
        if annotated and annotated.exists() and annotated.samefile(path):
            raise KerbwatchError(f"{annotated}: the annotated video would replace the recording")
        detector = Detector(settings.model) if settings.model else None
        road = Road(settings.road, video.width, video.height) if settings.road else None
        pipeline = Pipeline(opening.frames(), line, detector, road)
        opening.close()
        writer = stack.enter_context(AnnotatedVideo(annotated, video, line)) if annotated else None
        count, monitor = Count(stated_frames=video.stated_frames), HealthMonitor()
        for frame in video.frames():
            count.passes += pipeline.feed(frame)
            count.frames, count.seconds = frame.number + 1, frame.time_s + 1 / video.fps
            monitor.update(frame)
            _record_outage(count, monitor)
            if writer:
                writer.add(frame.image, pipeline.moving_boxes(), count.passes)
            on_progress(count)
        count.passes += pipeline.finish()
    return count


def _record_outage(count: Count, monitor: HealthMonitor) -> None:
    if monitor.state is CameraState.seeing:
        return
    if not count.not_seen or count.not_seen[-1].from_s != monitor.since_s:
        if count.not_seen:
            count.not_seen[-1].to_s = min(count.not_seen[-1].to_s, monitor.since_s)
        count.not_seen.append(Outage(monitor.state.name, monitor.since_s, 0))
    count.not_seen[-1].to_s = count.seconds
