from contextlib import nullcontext
from unittest.mock import Mock

import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.resources import firmware_dir
from kerbwatch.files.user_files import read_object
from kerbwatch.station.client import NoAnswerError
from kerbwatch.station.release import build_release
from kerbwatch.station.rollout import Target, roll_out
from kerbwatch.station.settings import read_authorities
from tests.support.managed import Authority, edited_firmware


def test_a_silent_station_is_passed_over_and_a_failure_stops_the_rollout():
    def target(name, error=None):
        return Target(name, lambda: nullcontext(Mock(call=Mock(side_effect=error))))

    targets = [target("a"), target("b", NoAnswerError("b")), target("c"), target("d")]
    outcomes = roll_out(targets, Mock(side_effect=["updated", NoAnswerError("no verdict")]))
    assert [one.result for one in outcomes] == ["updated", "unreachable", "failed", "not tried"]


def test_a_release_is_the_same_wherever_it_is_built_and_fits_a_slot(tmp_path):
    release = build_release(firmware_dir())
    assert build_release(edited_firmware(tmp_path, old="", new="")).id == release.id
    assert sum(map(len, release.files.values())) < 300 * 1024


def test_a_release_that_cannot_be_built_says_why(tmp_path):
    with pytest.raises(KerbwatchError, match="not firmware"):
        build_release(tmp_path)
    with pytest.raises(KerbwatchError, match=r"version 5\.0"):
        build_release(firmware_dir(), mpy=5)
    with pytest.raises(KerbwatchError, match=r"app\.py: does not compile.*line 3"):
        build_release(edited_firmware(tmp_path, "app.py", "import asyncio", "import import"))


@pytest.mark.parametrize(
    "content", [b"", b"[]", b'{"a": NaN}', b'{"a": "secret\xe9"}', b"[" * 10**5], ids=range(5)
)
def test_a_bad_file_is_named_and_not_quoted(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    for read in (read_object, lambda path: read_authorities([path])):
        with pytest.raises(KerbwatchError, match="/file") as caught:
            read(tmp_path / "file")
        assert "secret" not in str(caught.value).rpartition("/file")[2]


def test_a_key_beside_a_certificate_is_not_passed_on(tmp_path):
    authority = Authority()
    authority.issue(tmp_path)
    (tmp_path / "both").write_text((tmp_path / "broker.key").read_text() + authority.pem, "utf-16")
    assert read_authorities([tmp_path / "both"] * 2) == authority.pem
