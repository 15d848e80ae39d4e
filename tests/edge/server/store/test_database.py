import sqlite3

import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.server.store import database
from kerbwatch.server.store.database import open_database, sole_service
from tests.support.edge import START, message, record


def test_a_database_from_a_later_release_is_refused(stored):
    stored.db.execute("PRAGMA user_version = 999")
    with pytest.raises(KerbwatchError, match="version 999 is from a later Kerbwatch"):
        open_database(stored.config.data_dir)


def test_every_commit_waits_for_the_disk(stored):
    """No test can cut this machine's power, so this holds the setting that an ack relies on."""
    full = 2
    for db in (stored.db, open_database(stored.config.data_dir)):
        assert db.execute("PRAGMA synchronous").fetchone()[0] >= full
        assert db.execute("PRAGMA journal_mode").fetchone() == ("wal",)


def test_other_files_are_left_alone(tmp_path):
    path = tmp_path / "kerbwatch.sqlite"
    sqlite3.connect(path).execute("CREATE TABLE theirs (x)").connection.close()
    before = path.read_bytes()
    with pytest.raises(KerbwatchError, match="another program's"):
        open_database(tmp_path)
    assert path.read_bytes() == before
    path.write_text("not a database" * 100)
    with pytest.raises(KerbwatchError, match=r"kerbwatch\.sqlite: file is not a database"):
        open_database(tmp_path)


def test_a_migration_is_all_or_nothing(stored, mocker):
    stored.send(message(record(1)))
    scripts = database._migrations()
    added = "CREATE TABLE later (x);\n"
    mocker.patch.object(database, "_migrations", return_value=[*scripts, added + "BROKEN;\n"])
    with pytest.raises(KerbwatchError, match="BROKEN"):
        open_database(stored.config.data_dir)
    mocker.patch.object(database, "_migrations", return_value=[*scripts, added])
    db = open_database(stored.config.data_dir)
    assert db.execute("PRAGMA user_version").fetchone() == (len(scripts) + 1,)
    assert len(stored.intervals()) == 1


@pytest.mark.slow
def test_one_service_a_folder(tmp_path):
    with (
        sole_service(tmp_path),
        pytest.raises(KerbwatchError, match="another Kerbwatch"),
        sole_service(tmp_path),
    ):
        pass


def test_reading_in_pages_skips_no_record_that_shares_a_start(stored, mocker):
    mocker.patch("kerbwatch.server.store.reader._PAGE_ROWS", 2)
    stored.send(message(*[record(seq, start=START + 60 * (seq // 3)) for seq in range(1, 8)]))
    assert [each.record.seq for each in stored.intervals()] == [1, 2, 3, 4, 5, 6, 7]
