from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.cli._camera import (
    LineOption,
    ModelOption,
    RoadOption,
    SettingsOption,
    SourceOption,
    count_with_progress,
    need_camera_extra,
)
from kerbwatch.cli._output import (
    JsonOption,
    new_app,
    note,
    print_json,
    print_table,
    start_logging,
    stop_signal,
)
from kerbwatch.cli._table_options import with_table_options
from kerbwatch.files.tables import TableOptions, read_table

app = new_app("The camera vehicle counter: set it up, run it, and check it.")


@app.command()
def run(
    config_path: SettingsOption = None,
    source: SourceOption = None,
    line: LineOption = None,
    model: ModelOption = None,
    road: RoadOption = None,
    port: Annotated[str | None, typer.Option(help="The RS-485 adapter's serial port.")] = None,
    data_dir: Annotated[Path | None, typer.Option(help="Where the journal is kept.")] = None,
    new_view: Annotated[
        bool, typer.Option("--new-view", help="Take the present view as right, after a move.")
    ] = False,
) -> None:
    """Count from a camera, and serve the passes to the station."""
    need_camera_extra()
    from kerbwatch.camera.live import run_counter
    from kerbwatch.camera.settings import load_settings

    settings = load_settings(
        config_path, line, road, source=source, model=model, port=port, data_dir=data_dir
    )
    start_logging()
    run_counter(settings, stop_signal(), new_view)


@app.command()
def setup(
    config_path: SettingsOption = None,
    source: SourceOption = None,
    line: LineOption = None,
    road: RoadOption = None,
    output: Annotated[Path, typer.Option(help="The preview, .png or .jpg.")] = Path("preview.png"),
    as_json: JsonOption = False,
) -> None:
    """Draw the line and the road points on one frame, so that they can be checked."""
    need_camera_extra()
    from kerbwatch.camera.drawing import write_preview
    from kerbwatch.camera.settings import load_settings

    settings = load_settings(config_path, line, road, source=source)
    preview = write_preview(output, settings)
    if as_json:
        print_json({"preview": str(output), **preview._asdict()})
        return
    print(f"Wrote {output}, {preview.width} × {preview.height}.")
    if not settings.line:
        print("Read the line's two ends off its grid, and give them as --line x1,y1,x2,y2.")
    if preview.camera_height_m is not None:
        print(f"The road points put the camera {preview.camera_height_m} m above the road.")


@app.command()
@with_table_options
def score(
    video: Path,
    manual: Annotated[Path, typer.Argument(help="A row a vehicle: time, direction and label.")],
    table_options: TableOptions,
    config_path: SettingsOption = None,
    line: LineOption = None,
    model: ModelOption = None,
    within: Annotated[
        float, typer.Option(min=0.1, max=60, help="Seconds by which the two times may differ.")
    ] = 1.5,
    as_json: JsonOption = False,
) -> None:
    """Compare the counter with a manual count of the same recording."""
    need_camera_extra()
    from kerbwatch.camera import scoring
    from kerbwatch.camera.settings import load_settings

    settings = load_settings(config_path, line, model=model)
    table = read_table(manual, table_options)
    noted = scoring.read_manual_count(table)
    for assumption in table.notes:
        note(assumption)
    found = count_with_progress(video, settings, None)
    scoring.check_times(table, noted, video, found.seconds, within)
    scores = [scoring.score(noted, found.passes, direction, within) for direction in (0, 1)]
    if as_json:
        print_json({"directions": scores})
        return
    print_table(
        ("Direction", "Manual", "Counted", "Missed", "Invented", "Same label"),
        (
            (
                at,
                s.manual,
                s.counted,
                len(s.missed_at_s),
                len(s.invented_at_s),
                f"{s.same_label} of {s.labelled}",
            )
            for at, s in enumerate(scores)
        ),
    )
    for at, result in enumerate(scores):
        for what, times in (("Missed", result.missed_at_s), ("Invented", result.invented_at_s)):
            if times:
                listed = ", ".join(f"{int(t) // 60}:{int(t) % 60:02}" for t in times)
                print(f"{what} in direction {at}: {listed}")
