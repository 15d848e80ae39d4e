CREATE TABLE edge (id TEXT NOT NULL) STRICT;
INSERT INTO edge VALUES (lower(hex(randomblob(6))));

CREATE TABLE stations (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    last_seen INTEGER,
    status TEXT
) STRICT;

-- One life of a station's flash log. `missing` counts numbers up to `acked` that never arrived.
CREATE TABLE logs (
    id INTEGER PRIMARY KEY,
    station_id INTEGER NOT NULL REFERENCES stations,
    name TEXT NOT NULL,
    acked INTEGER NOT NULL DEFAULT 0,
    stored INTEGER NOT NULL DEFAULT 0,
    undated INTEGER NOT NULL DEFAULT 0,
    missing INTEGER NOT NULL DEFAULT 0,
    UNIQUE (station_id, name)
) STRICT;

CREATE TABLE recipes (id INTEGER PRIMARY KEY, recipe TEXT NOT NULL UNIQUE) STRICT;

-- `id` is the order of arrival and is never reused: the forwarder's cursor counts on it.
-- `sent` is the record as the station sent it, and never changes.
CREATE TABLE records (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    log_id INTEGER NOT NULL REFERENCES logs,
    seq INTEGER NOT NULL,
    station_id INTEGER NOT NULL REFERENCES stations,
    start INTEGER,
    twin INTEGER NOT NULL,
    received INTEGER NOT NULL,
    sent BLOB NOT NULL,
    recipe_id INTEGER NOT NULL REFERENCES recipes,
    derived BLOB NOT NULL,
    UNIQUE (log_id, seq)
) STRICT;
CREATE INDEX records_by_time ON records (station_id, start, twin);

-- Without a `seq` the entry could not be acked, and the station still has it.
CREATE TABLE set_aside (
    id INTEGER PRIMARY KEY,
    station_id INTEGER NOT NULL REFERENCES stations,
    log_id INTEGER REFERENCES logs,
    seq INTEGER,
    received INTEGER NOT NULL,
    reason TEXT NOT NULL,
    payload BLOB NOT NULL
) STRICT;
CREATE INDEX set_aside_by_seq ON set_aside (log_id, seq);
CREATE INDEX set_aside_by_station ON set_aside (station_id, seq);

-- Records up to `settled` have been in that time-series store for a whole safety window.
CREATE TABLE forward_cursors (destination TEXT PRIMARY KEY, settled INTEGER NOT NULL) STRICT;

CREATE TABLE forward_refusals (
    record_id INTEGER PRIMARY KEY REFERENCES records ON DELETE CASCADE,
    reason TEXT NOT NULL
) STRICT;
