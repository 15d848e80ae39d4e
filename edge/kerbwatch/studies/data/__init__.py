"""Figures from published studies. README.md here gives their credits."""

from pathlib import Path


def study_file(name: str) -> Path:
    return Path(__file__).with_name(name)
