"""The counter's settings, from its site file and from command-line options."""

import math
import re
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta

from kerbwatch.camera.geometry import Line
from kerbwatch.camera.road import RoadPoint, check_points
from kerbwatch.camera.video import is_file
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.toml_files import read_toml

_MIN_LINE_PX = 8


class Settings(msgspec.Struct, kw_only=True):
    source: str | int | None = None
    line: tuple[float, float, float, float] | None = None
    road: list[RoadPoint] = []
    model: Path | None = None
    port: str | None = None
    address: Annotated[int, Meta(ge=1, le=247)] = 10
    baud: Annotated[int, Meta(ge=1200, le=921_600)] = 9600
    data_dir: Path = Path("counter-data")

    def require_source(self) -> str:
        if self.source in (None, ""):
            raise KerbwatchError("no camera: give --source, or `source` in the settings file")
        return str(self.source)

    def require_line(self) -> Line:
        if self.line is None:
            raise KerbwatchError("no line: give --line x1,y1,x2,y2, or `line` in the settings file")
        return Line(*self.line)


def load_settings(
    path: Path | None, line: str | None = None, road: list[str] | None = None, **given: object
) -> Settings:
    """Reads the settings file, if there is one, and overrides it with the options given."""
    settings = _read(path) if path else Settings()
    given["line"] = None if line is None else _four_numbers("--line", "x1,y1,x2,y2", line)
    given["road"] = [_four_numbers("--road", "x,y,x_m,y_m", each) for each in road or ()] or None
    chosen = {name: value for name, value in given.items() if value is not None}
    settings = msgspec.structs.replace(settings, **chosen)
    _check(settings)
    return settings


def _read(path: Path) -> Settings:
    settings = read_toml(path, Settings)
    try:
        _check(settings)
    except KerbwatchError as error:
        raise KerbwatchError(f"{path}: {error}") from None
    source = str(settings.source or "")
    if source and is_file(source):
        settings.source = str(path.parent / Path(source).expanduser())
    settings.model = settings.model and path.parent / settings.model.expanduser()
    settings.data_dir = path.parent / settings.data_dir.expanduser()
    return settings


def _check(settings: Settings) -> None:
    if settings.line and Line(*settings.line).length < _MIN_LINE_PX:
        raise KerbwatchError(f"the line must be at least {_MIN_LINE_PX} pixels long")
    if settings.road:
        check_points(settings.road)


def _four_numbers(option: str, form: str, text: str) -> tuple[float, float, float, float]:
    try:
        a, b, c, d = map(float, re.split(r"\s*[,;\s]\s*", text.strip("[]() ")))
    except ValueError:
        a = b = c = d = math.nan
    if not math.isfinite(a + b + c + d):
        raise KerbwatchError(f"{option} takes four numbers, {form}, not {text!r}")
    return a, b, c, d
