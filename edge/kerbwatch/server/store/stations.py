"""The books kept on each station: what arrived, what was set aside, and what never came."""

import sqlite3
from typing import Any, NamedTuple

import msgspec


class StationAccount(NamedTuple):
    name: str
    last_seen: int | None = None
    status: dict[str, Any] | None = None
    records: int = 0
    undated: int = 0
    missing: int = 0
    set_aside: int = 0

    def health(self, key: str) -> float | None:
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


def station_accounts(db: sqlite3.Connection) -> list[StationAccount]:
    rows = db.execute(
        """
        SELECT stations.name, last_seen, status, total(stored), total(undated), total(missing),
               (SELECT count(*) FROM set_aside WHERE station_id = stations.id)
        FROM stations LEFT JOIN logs ON logs.station_id = stations.id
        GROUP BY stations.id ORDER BY stations.name
        """
    )
    return [
        StationAccount(
            name, last_seen, msgspec.json.decode(status) if status else None, *map(int, counts)
        )
        for name, last_seen, status, *counts in rows
    ]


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
