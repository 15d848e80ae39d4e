"""Compiles the firmware with `mpy-cross` for one kind of board."""

import hashlib
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import mpy_cross  # type: ignore[import-untyped]

from kerbwatch.core.errors import KerbwatchError

ESP32_S3 = 10 << 10 | 3 << 8 | 6  # its `sys.implementation._mpy`
_ARCHITECTURES = {1: "x86", 2: "x64", 10: "xtensawin"}
_FORMAT_BITS = 0x3FF  # version and sub-version


@dataclass(frozen=True)
class Release:
    version: str
    files: dict[str, bytes]  # by path within a slot, or within the root

    @property
    def id(self) -> str:
        whole = hashlib.sha256()
        for path, content in sorted(self.files.items()):
            whole.update(path.encode() + b"\0" + hashlib.sha256(content).digest())
        return whole.hexdigest()


def build_release(firmware: Path, mpy: int = ESP32_S3) -> Release:
    """Compiles `firmware/station/`. `mpy` is what the station's `identify` gives."""
    package = firmware / "station"
    if not ((package / "__init__.py").is_file() and (package / "app.py").is_file()):
        raise KerbwatchError(f"{firmware}: not firmware: it lacks station/__init__.py or app.py")
    version = re.search(
        rb"""VERSION\s*=\s*["']([\w.+-]+)""", (package / "__init__.py").read_bytes()
    )
    if not version:
        raise KerbwatchError(f"{package / '__init__.py'}: it sets no VERSION")
    _check_format(mpy)
    architecture = _ARCHITECTURES.get(mpy >> 10 & 15)
    options = [f"-march={architecture}"] if architecture else []
    files = {}
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch) / "out.mpy"
        for source in sorted(package.rglob("*.py")):
            name = source.relative_to(firmware)
            if not any(part.startswith(".") for part in name.parts):  # editors' leavings
                _mpy_cross(
                    str(source),
                    *options,
                    "-s",
                    name.as_posix(),
                    "-o",
                    str(output),
                    str(source.resolve()),
                )
                files[name.with_suffix(".mpy").as_posix()] = output.read_bytes()
    return Release(version[1].decode(), files)


def _check_format(mpy: int) -> None:
    ours = _mpy_cross("mpy-cross", "--version").rpartition("mpy v")[2].strip()
    theirs = f"{mpy & 0xFF}.{(mpy & _FORMAT_BITS) >> 8}"
    if ours != theirs:
        raise KerbwatchError(
            f"the station's MicroPython reads .mpy version {theirs}, but this mpy-cross writes "
            f"{ours}: {sys.executable} -m pip install the mpy-cross of the station's MicroPython"
        )


def _mpy_cross(place: str, *arguments: str) -> str:
    process = mpy_cross.run(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    output: str = process.communicate()[0].decode(errors="replace")
    if process.returncode:
        cause = " ".join(output.replace("Traceback (most recent call last):", "").split())
        raise KerbwatchError(f"{place}: does not compile: {cause}")
    return output
