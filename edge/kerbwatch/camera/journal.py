"""The journal of passes that the station may still ask for, kept through power cuts."""

import fcntl
import logging
import secrets
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from kerbwatch.camera.passes import Pass
from kerbwatch.core.errors import KerbwatchError

CAPACITY = 4096
_VERSION = 1
_SCHEMA = """
CREATE TABLE journal (id INTEGER NOT NULL);
CREATE TABLE passes (
    number INTEGER PRIMARY KEY, boot TEXT NOT NULL, monotonic_s REAL NOT NULL,
    direction INTEGER NOT NULL, label TEXT NOT NULL, speed_kmh REAL, length_m REAL
);
CREATE TABLE landmarks (site TEXT NOT NULL, grid BLOB NOT NULL);
"""

_log = logging.getLogger(__name__)


class Snapshot(NamedTuple):
    """The journal's passes at one moment, which the Modbus thread reads without a lock."""

    oldest: int
    passes: tuple[Pass, ...]  # timed by `time.monotonic`; at minus infinity if before this boot

    @property
    def next(self) -> int:
        return self.oldest + len(self.passes)


def boot_id() -> str:
    """Identifies this boot. The board may have no clock, so ages hold only within one boot."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return secrets.token_hex(8)


class Journal:
    def __init__(self, folder: Path, boot: str) -> None:
        self._path, self._boot = folder / "journal.sqlite", boot
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            lock = stack.enter_context((folder / "lock").open("w"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._open_or_renew(stack)
            except BlockingIOError:
                raise KerbwatchError(f"{folder}: another counter is running here") from None
            except sqlite3.Error as error:
                raise KerbwatchError(f"{self._path}: {error}") from None
            self.close = stack.pop_all().close

    def _open_or_renew(self, stack: ExitStack) -> None:
        try:
            self._open(stack)
        except sqlite3.DatabaseError as error:
            if error.sqlite_errorname not in ("SQLITE_CORRUPT", "SQLITE_NOTADB"):
                raise
            self._db.close()
            kept = self._path.replace(self._path.with_suffix(".damaged"))
            _log.error("The journal is damaged and is kept as %s; starting a new one", kept)
            self._open(stack)

    def _open(self, stack: ExitStack) -> None:
        self._db = db = sqlite3.connect(self._path)
        stack.callback(db.close)
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version > _VERSION:
            raise KerbwatchError(f"{self._path}: written by a newer Kerbwatch; upgrade this one")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        if not version:
            new_id = 1 + secrets.randbelow(2**32 - 1)
            db.executescript(
                f"BEGIN; {_SCHEMA} INSERT INTO journal VALUES ({new_id}); "
                f"PRAGMA user_version = {_VERSION}; COMMIT"
            )
        self.id: int = db.execute("SELECT id FROM journal").fetchone()[0]
        rows = db.execute("SELECT * FROM passes ORDER BY number").fetchall()
        passes = tuple(
            Pass(time_s if boot == self._boot else float("-inf"), 0, *rest)
            for _, boot, time_s, *rest in rows
        )
        self.snapshot = Snapshot(rows[0][0] if rows else 0, passes)

    def add(self, passes: Sequence[Pass]) -> None:
        """Appends passes, which are on the disk before `snapshot` shows them."""
        rows = [
            (number, self._boot, p.time_s, p.direction, p.label, p.speed_kmh, p.length_m)
            for number, p in enumerate(passes, self.snapshot.next)
        ]
        kept = (*self.snapshot.passes, *passes)[-CAPACITY:]
        oldest = self.snapshot.next + len(passes) - len(kept)
        with self._transaction():
            self._db.executemany("INSERT INTO passes VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
            self._db.execute("DELETE FROM passes WHERE number < ?", (oldest,))
        self.snapshot = Snapshot(oldest, kept)

    def edge_map(self, site: str) -> bytes | None:
        """Returns the saved edge map, unless the line or road points have changed since."""
        row = self._db.execute("SELECT grid FROM landmarks WHERE site = ?", (site,)).fetchone()
        return row[0] if row else None

    def save_edge_map(self, site: str, grid: bytes) -> None:
        with self._transaction():
            self._db.execute("DELETE FROM landmarks")
            self._db.execute("INSERT INTO landmarks VALUES (?, ?)", (site, grid))

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        try:
            with self._db:
                yield
        except sqlite3.Error as error:
            raise KerbwatchError(f"{self._path}: {error}") from None
