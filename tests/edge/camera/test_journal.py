import sqlite3
from contextlib import closing

import pytest

from kerbwatch.camera.journal import Journal
from kerbwatch.camera.passes import Pass
from kerbwatch.core.errors import KerbwatchError


def test_a_damaged_journal_is_kept_and_a_new_one_begun(tmp_path):
    with closing(Journal(tmp_path, "boot")) as first:
        first.add([Pass(0, 0, 0, "car")])
    (tmp_path / "journal.sqlite").write_bytes(b"worn flash" * 500)
    with closing(Journal(tmp_path, "boot")) as second:
        assert second.id != first.id
        assert second.snapshot.next == 0
    assert (tmp_path / "journal.damaged").read_bytes().startswith(b"worn flash")


def test_a_journal_in_use_or_from_a_newer_version_is_refused(tmp_path):
    with closing(Journal(tmp_path, "boot")), pytest.raises(KerbwatchError, match="another counter"):
        Journal(tmp_path, "boot")
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(KerbwatchError, match="newer Kerbwatch"):
        Journal(tmp_path, "boot")
