"""Statistics of each station: what arrived, what was set aside, and what never came."""

import sqlite3
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec


class StationStatistics(NamedTuple):
    """`last_seen` is when its last message arrived, and `status` its last status message."""

    name: str
    last_seen: int | None = None
    status: dict[str, Any] | None = None
    records: int = 0
    undated: int = 0
    missing: int = 0
    set_aside: int = 0

    def reported(self, key: str) -> float | None:
        """A number from the status message, which may hold anything."""
        value = (self.status or {}).get(key)
        return float(value) if isinstance(value, int | float) and abs(value) < 1e18 else None


class SetAside(NamedTuple):
    station: str
    log: str | None
    seq: int | None
    received: int
    reason: str
    payload: bytes


def station_statistics(
    db: sqlite3.Connection, listed: Iterable[str] = ()
) -> list[StationStatistics]:
    """Of every station that has been heard from or is `listed`, in order of name."""
    rows = db.execute(
        """
        SELECT stations.name, last_seen, status, total(stored), total(undated), total(missing),
               (SELECT count(*) FROM set_aside WHERE station_id = stations.id)
        FROM stations LEFT JOIN logs ON logs.station_id = stations.id
        GROUP BY stations.id
        """
    )
    found = {name: StationStatistics(name) for name in listed}
    for name, last_seen, status, *counts in rows:
        decoded = msgspec.json.decode(status) if status else None
        found[name] = StationStatistics(name, last_seen, decoded, *map(int, counts))
    return [found[name] for name in sorted(found)]


def station_fingerprints(db: sqlite3.Connection) -> dict[str, int]:
    """By station, a number that changes whenever a record or a status arrives."""
    rows = db.execute(
        "SELECT stations.name, last_seen, status, total(stored)"
        " FROM stations LEFT JOIN logs ON logs.station_id = stations.id GROUP BY stations.id"
    )
    return {row[0]: hash(row) for row in rows}


def set_aside_entries(db: sqlite3.Connection, station: str | None, limit: int) -> list[SetAside]:
    """The newest first."""
    rows = db.execute(
        """
        SELECT stations.name, logs.name, seq, received, reason, payload FROM set_aside
        JOIN stations ON stations.id = set_aside.station_id
        LEFT JOIN logs ON logs.id = set_aside.log_id
        WHERE ?1 IS NULL OR stations.name = ?1 ORDER BY set_aside.id DESC LIMIT ?2
        """,
        (station, limit),
    )
    return [SetAside(*row) for row in rows]


def own_names(db: sqlite3.Connection, station_id: int) -> dict[str, int]:
    """The station's channels and flags that are not built in, with when each was first seen."""
    query = "SELECT name, first_seen FROM own_names WHERE station_id = ?"
    return dict(db.execute(query, (station_id,)))


def add_own_names(db: sqlite3.Connection, station_id: int, names: Iterable[str], now: int) -> None:
    rows = [(station_id, name, now) for name in names]
    db.executemany("INSERT INTO own_names VALUES (?, ?, ?)", rows)
