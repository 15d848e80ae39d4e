"""What the forwarder must remember across restarts."""

import sqlite3
from collections.abc import Collection, Mapping
from typing import NamedTuple

from kerbwatch.server.store.database import transaction


def settled_id(db: sqlite3.Connection, destination: str) -> int:
    row = db.execute(
        "SELECT settled FROM forward_cursors WHERE destination = ?", (destination,)
    ).fetchone()
    return int(row[0]) if row else 0


def save_settled_id(db: sqlite3.Connection, destination: str, record_id: int) -> None:
    with transaction(db):
        db.execute("INSERT OR REPLACE INTO forward_cursors VALUES (?, ?)", (destination, record_id))


def note_refusals(
    db: sqlite3.Connection, sent_ids: Collection[int], reasons: Mapping[int, str]
) -> None:
    """Of the records just sent, exactly those in `reasons` now stand as refused."""
    if not reasons and not db.execute("SELECT 1 FROM forward_refusals LIMIT 1").fetchone():
        return
    with transaction(db):
        db.executemany("DELETE FROM forward_refusals WHERE record_id = ?", zip(sent_ids))
        db.executemany("INSERT INTO forward_refusals VALUES (?, ?)", reasons.items())


def refused_between(db: sqlite3.Connection, first_id: int, last_id: int) -> set[int]:
    query = "SELECT record_id FROM forward_refusals WHERE record_id BETWEEN ? AND ?"
    return {record_id for (record_id,) in db.execute(query, (first_id, last_id))}


def refused_count(db: sqlite3.Connection) -> int:
    return int(db.execute("SELECT count(*) FROM forward_refusals").fetchone()[0])


class Correction(NamedTuple):
    """A period of one station whose numbers have changed. `id` grows with each change."""

    id: int
    station: str
    start: int
    until: int


def add_correction(db: sqlite3.Connection, station: str, start: int, until: int) -> None:
    query = "INSERT INTO corrections (station, start, until) VALUES (?, ?, ?)"
    db.execute(query, (station, start, until))


def unsettled_corrections(db: sqlite3.Connection, destination: str) -> list[Correction]:
    """One for each station, spanning all its changes that have not settled at the destination."""
    rows = db.execute(
        """
        SELECT max(id), station, min(start), max(until) FROM corrections
        WHERE id > coalesce((SELECT settled FROM correction_cursors AS cursors
                             WHERE destination = ? AND cursors.station = corrections.station), 0)
        GROUP BY station ORDER BY 1
        """,
        (destination,),
    )
    return [Correction(*row) for row in rows]


def settle_correction(db: sqlite3.Connection, destination: str, correction: Correction) -> None:
    with transaction(db):
        db.execute(
            "INSERT OR REPLACE INTO correction_cursors VALUES (?, ?, ?)",
            (destination, correction.station, correction.id),
        )
