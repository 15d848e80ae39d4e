"""What `count` and `counter` share."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console
from rich.progress import Progress

from kerbwatch.cli._output import note
from kerbwatch.core.errors import KerbwatchError

if TYPE_CHECKING:
    from kerbwatch.camera.recording import Count
    from kerbwatch.camera.settings import Settings

SettingsOption = Annotated[
    Path | None, typer.Option("--config", help="The counter's settings file; options override it.")
]
SourceOption = Annotated[
    str | None, typer.Option(help="A USB camera (0, /dev/video0), an rtsp:// address or a file.")
]
LineOption = Annotated[
    str | None, typer.Option(metavar="X1,Y1,X2,Y2", help="The counting line, in pixels.")
]
ModelOption = Annotated[Path | None, typer.Option(help="A YOLOX ONNX file, for labels.")]
RoadOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="X,Y,X_M,Y_M", help="A road point in pixels and metres. Four give speed and length."
    ),
]


def need_camera_extra() -> None:
    if not all(map(find_spec, ("cv2", "onnxruntime", "pymodbus"))):
        raise KerbwatchError("this needs the camera extra: pip install 'kerbwatch[camera]'")


def count_with_progress(video: Path, settings: "Settings", annotated: Path | None) -> "Count":
    from kerbwatch.camera.recording import count_recording

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task("Counting", total=None)

        def show(count: "Count") -> None:
            total, text = count.stated_frames or None, f"{len(count.passes):,} vehicles"
            progress.update(task, completed=count.frames, total=total, description=text)

        count = count_recording(video, settings, annotated, show)
    for outage in count.not_seen:
        note(
            f"From {outage.from_s:.0f} s to {outage.to_s:.0f} s the view is {outage.state}: "
            "vehicles may be missing."
        )
    if count.is_truncated:
        note(f"{video}: only {count.frames:,} of {count.stated_frames:,} frames could be read.")
    return count
