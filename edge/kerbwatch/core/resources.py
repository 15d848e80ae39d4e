"""Finds the MicroPython source, which a wheel carries inside its packages."""

from pathlib import Path


def firmware_dir() -> Path:
    """The folder that holds the station's `main.py`, in an installed package or a checkout."""
    package = Path(__file__).resolve().parents[1]
    packaged = package / "_firmware"
    return packaged if packaged.is_dir() else package.parents[1] / "firmware"
