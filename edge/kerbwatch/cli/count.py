from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._camera import (
    LineOption,
    ModelOption,
    RoadOption,
    SettingsOption,
    count_with_progress,
    need_camera_extra,
)
from kerbwatch.cli._output import JsonOption, new_app, print_json, print_table

app = new_app()


@app.command()
def count(
    video: Path,
    line: LineOption = None,
    model: ModelOption = None,
    road: RoadOption = None,
    config_path: SettingsOption = None,
    annotated: Annotated[
        Path | None, typer.Option(help="Write a copy with the tracks drawn in (.mp4 or .avi).")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Count the vehicles that cross a line in a recording."""
    need_camera_extra()
    from kerbwatch.camera.settings import load_settings

    settings = load_settings(config_path, line, road, model=model)
    found = count_with_progress(video, settings, annotated)
    passes = [asdict(each) | {"time_s": round(each.time_s, 2)} for each in found.passes]
    if as_json:
        print_json(
            {
                "frames": found.frames,
                "seconds": round(found.seconds, 2),
                "passes": passes,
                "not_seen": found.not_seen,
            }
        )
        return
    if passes:
        headings = ("Time (s)", "Frame", "Direction", "Label", "km/h", "Length (m)")
        shown = len(headings) if settings.road else 4
        print_table(headings[:shown], ([*each.values()][:shown] for each in passes))
    back = sum(each.direction for each in found.passes)
    print(
        f"In {found.seconds:,.0f} s: {len(passes) - back:,} in direction 0, "
        f"{back:,} in direction 1."
    )
