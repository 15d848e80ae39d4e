-- `station` is '' for the edge's own alerts.
CREATE TABLE alerts (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    station TEXT NOT NULL,
    kind TEXT NOT NULL,
    subject TEXT NOT NULL,
    severity TEXT NOT NULL,
    message TEXT NOT NULL,
    raised INTEGER NOT NULL,
    cleared INTEGER,
    acknowledged INTEGER,
    acknowledged_by TEXT
) STRICT;
CREATE UNIQUE INDEX open_alerts ON alerts (station, kind, subject) WHERE cleared IS NULL;
CREATE INDEX alerts_by_station ON alerts (station, id);

-- What is to be delivered, written in the same transaction as the change that it tells of.
CREATE TABLE alert_events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    at INTEGER NOT NULL,
    station TEXT NOT NULL,
    payload TEXT NOT NULL
) STRICT;

CREATE TABLE alert_cursors (destination TEXT PRIMARY KEY, delivered INTEGER NOT NULL) STRICT;
