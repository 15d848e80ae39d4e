"""Alerts, and the queue of events that tells others of them. Callers hold the transaction."""

import sqlite3
from typing import Any, NamedTuple

import msgspec

from kerbwatch.core.times import iso_time

EDGE = ""  # in place of a station's name
_EVENTS_KEPT_S = 86_400


class Alert(NamedTuple):
    """Times are Unix seconds. `subject` tells apart a station's alerts of one kind."""

    id: int
    station: str
    kind: str
    subject: str
    severity: str
    message: str
    raised: int
    cleared: int | None
    acknowledged: int | None
    acknowledged_by: str | None

    def document(self) -> dict[str, Any]:
        times = {
            key: None if (unix_s := getattr(self, key)) is None else iso_time(unix_s)
            for key in ("raised", "cleared", "acknowledged")
        }
        return self._asdict() | times | {"station": self.station or None}


class Event(NamedTuple):
    id: int
    station: str
    payload: str


_COLUMNS = ", ".join(Alert._fields)


def open_alerts(db: sqlite3.Connection) -> list[Alert]:
    """The newest first."""
    rows = db.execute(f"SELECT {_COLUMNS} FROM alerts INDEXED BY open_alerts WHERE cleared IS NULL")
    return sorted(map(Alert._make, rows), reverse=True)


def open_alerts_by_station(db: sqlite3.Connection) -> dict[str, list[Alert]]:
    """Critical ones first, and then the newest."""
    found: dict[str, list[Alert]] = {}
    for alert in sorted(open_alerts(db), key=lambda alert: alert.severity != "critical"):
        found.setdefault(alert.station, []).append(alert)
    return found


def recent_alerts(db: sqlite3.Connection, station: str | None, limit: int) -> list[Alert]:
    """Open or not, the newest first."""
    where = "?1 IS NULL" if station is None else "station = ?1"
    rows = db.execute(
        f"SELECT {_COLUMNS} FROM alerts WHERE {where} ORDER BY id DESC LIMIT ?2", (station, limit)
    )
    return list(map(Alert._make, rows))


def raise_alert(
    db: sqlite3.Connection, key: tuple[str, str, str], severity: str, message: str, now: int
) -> None:
    """`key` is station, kind and subject."""
    insert = (
        "INSERT INTO alerts (station, kind, subject, severity, message, raised)"
        " VALUES (?, ?, ?, ?, ?, ?)"
    )
    _change(db, "raised", insert, (*key, severity, message, now), now)


def clear_alert(db: sqlite3.Connection, alert_id: int, now: int) -> None:
    _change(db, "cleared", "UPDATE alerts SET cleared = ? WHERE id = ?", (now, alert_id), now)


def acknowledge_alert(db: sqlite3.Connection, alert_id: int, by: str, now: int) -> Alert | None:
    """The first acknowledgement stands. None if there is no such alert."""
    update = (
        "UPDATE alerts SET acknowledged = ?, acknowledged_by = ?"
        " WHERE id = ? AND acknowledged IS NULL"
    )
    _change(db, "acknowledged", update, (now, by, alert_id), now)
    row = db.execute(f"SELECT {_COLUMNS} FROM alerts WHERE id = ?", (alert_id,)).fetchone()
    return Alert._make(row) if row else None


def _change(
    db: sqlite3.Connection, event: str, statement: str, parameters: tuple[object, ...], now: int
) -> None:
    for row in db.execute(f"{statement} RETURNING {_COLUMNS}", parameters).fetchall():
        alert = Alert._make(row)
        text = f"{alert.station or 'Edge'}: {alert.message} ({event})"
        payload = msgspec.json.encode({"v": 1, "event": event, **alert.document(), "text": text})
        db.execute(
            "INSERT INTO alert_events (at, station, payload) VALUES (?, ?, ?)",
            (now, alert.station, payload.decode()),
        )
    db.execute("DELETE FROM alert_events WHERE at < ?", (now - 7 * _EVENTS_KEPT_S,))


def last_event_id(db: sqlite3.Connection) -> int:
    """Changes whenever any alert does."""
    return int(db.execute("SELECT coalesce(max(id), 0) FROM alert_events").fetchone()[0])


def add_destination(db: sqlite3.Connection, destination: str) -> None:
    """A new destination hears of what happens from now on."""
    db.execute(
        "INSERT OR IGNORE INTO alert_cursors VALUES (?, ?)", (destination, last_event_id(db))
    )


def next_event(db: sqlite3.Connection, destination: str, now: int) -> Event | None:
    """The oldest undelivered event that is still news."""
    row = db.execute(
        "SELECT id, station, payload FROM alert_events WHERE at >= ?"
        " AND id > (SELECT delivered FROM alert_cursors WHERE destination = ?) ORDER BY id LIMIT 1",
        (now - _EVENTS_KEPT_S, destination),
    ).fetchone()
    return Event._make(row) if row else None


def mark_delivered(db: sqlite3.Connection, destination: str, event_id: int) -> None:
    db.execute(
        "UPDATE alert_cursors SET delivered = ? WHERE destination = ?", (event_id, destination)
    )
