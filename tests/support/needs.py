"""What a test may lack on a newcomer's machine. Each skips with a hint; see conftest.py for CI."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
NO_SHARED_FOLDER = "needs the outside data sets in ../shared/data"


def shared_file(relative):
    if not SHARED.exists():
        pytest.skip(NO_SHARED_FOLDER)
    path = SHARED / "data" / relative
    if not path.exists():
        pytest.skip(f"needs the reference data in ../shared/data/{relative}")
    return path


def program(name, debian_package=None):
    path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    if path is None:
        pytest.skip(f"needs {name}: apt-get install {debian_package or name}")
    return path
