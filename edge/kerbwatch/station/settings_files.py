"""A station's settings, put together from files and checked by the firmware's own rules."""

import json
import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.station.json_files import read_object

# In a process of its own, where stand-ins for MicroPython's modules can harm nothing.
_ASK_THE_FIRMWARE = """
import builtins, json, sys, unittest.mock

sys.path.insert(0, sys.argv[1])
sys.modules["machine"] = unittest.mock.Mock()
sys.modules["micropython"] = unittest.mock.Mock(const=int)
builtins.ptr8 = builtins.ptr16 = builtins.ptr32 = builtins.uint = int
from station import settings

try:
    settings.complete(json.load(sys.stdin))
except settings.SettingsError as error:
    print(json.dumps(str(error)))
"""


def read_settings(paths: Sequence[Path], firmware: Path) -> dict[str, Any]:
    """Later files go over earlier ones: objects merge, null removes, anything else replaces."""
    files = {path: read_object(path) for path in paths}
    named = {path: given["station"] for path, given in files.items() if "station" in given}
    if len({str(name) for name in named.values()}) > 1:
        names = " and ".join(f"{name!r} in {path}" for path, name in named.items())
        raise KerbwatchError(f"the files are for different stations: {names}")
    settings: dict[str, Any] = {}
    for path, given in files.items():
        try:
            as_file(given)
        except UnicodeEncodeError:
            raise KerbwatchError(f"{path}: a \\u escape is only half of a character") from None
        settings = _merged(settings, given)
    if mistake := _first_mistake(settings, firmware):
        section = re.split(r"[ .\[]", mistake)[0]
        sources = [path for path, given in files.items() if section in given] or paths
        hint = "" if named else ". Is the station's file from credentials/ among them?"
        raise KerbwatchError(f"{', '.join(map(str, sources))}: {mistake}{hint}")
    return settings


def as_file(settings: Mapping[str, Any]) -> bytes:
    """With no escapes: MicroPython does not join a pair of them into one character."""
    return json.dumps(settings, ensure_ascii=False, indent=1).encode()


def _merged(base: object, changes: Mapping[str, Any]) -> dict[str, Any]:
    result = dict(base) if isinstance(base, dict) else {}
    for name, value in changes.items():
        # A null with nothing to remove stays, to be refused: it is a value that was left blank.
        if value is None and name in result:
            del result[name]
        else:
            result[name] = _merged(result.get(name), value) if isinstance(value, dict) else value
    return result


def _first_mistake(settings: Mapping[str, Any], firmware: Path) -> str | None:
    done = subprocess.run(
        [sys.executable, "-I", "-B", "-c", _ASK_THE_FIRMWARE, str(firmware)],
        input=json.dumps(settings).encode(),
        capture_output=True,
    )
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise KerbwatchError(f"{firmware}: its rules for settings cannot be run: {cause}")
    return str(json.loads(done.stdout)) if done.stdout else None
