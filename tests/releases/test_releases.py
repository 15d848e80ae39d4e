"""Every release's stored data still opens, whole. New keys and columns may have appeared."""

import json
import shutil
from pathlib import Path

import pytest

from tests.releases.views import edge_view, station_view, unpack
from tests.support.processes import kerbwatch

pytestmark = pytest.mark.slow


@pytest.fixture(params=sorted(Path(__file__).parent.glob("[0-9]*")), ids=lambda path: path.name)
def release(request):
    return request.param


def expected(release, part):
    return json.loads((release / "expected.json").read_text())[part]


def as_far_as(old, new):
    """`new` without the keys that `old` did not have."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {key: as_far_as(old[key], new[key]) for key in old if key in new}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return list(map(as_far_as, old, new))
    return new


def test_its_database_and_configuration_open(release, tmp_path):
    unpack(release / "kerbwatch.sqlite.xz", tmp_path / "data/kerbwatch.sqlite")
    config_path = Path(shutil.copy(release / "kerbwatch.toml", tmp_path))
    old = expected(release, "edge")
    assert all(old.values())
    assert as_far_as(old, edge_view(config_path)) == old
    kerbwatch("reprocess", "--config", config_path)


def test_its_flash_boots_and_gives_up_its_records_and_calibrations(release, tmp_path, broker):
    for name in ("flash.img", "state.json"):
        unpack(release / f"{name}.xz", tmp_path / "board" / name)
    view = station_view(tmp_path, broker, json.loads((release / "settings.json").read_text()))
    old, newest = expected(release, "station"), view["records"][-1]
    assert as_far_as(old, view | {"records": view["records"][: len(old["records"])]}) == old
    assert newest["seq"] > len(old["records"])
    assert newest["calibrations"] == {"no2_ppb": "kerb-1"}
