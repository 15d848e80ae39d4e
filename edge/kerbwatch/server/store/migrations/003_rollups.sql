-- Sums of a station's records by local hour and day. `means` has the day's hourly means.
CREATE TABLE rollup_hours (
    station_id INTEGER NOT NULL REFERENCES stations,
    start INTEGER NOT NULL,
    summary BLOB NOT NULL,
    PRIMARY KEY (station_id, start)
) STRICT;

CREATE TABLE rollup_days (
    station_id INTEGER NOT NULL REFERENCES stations,
    start INTEGER NOT NULL,
    summary BLOB NOT NULL,
    means BLOB NOT NULL,
    PRIMARY KEY (station_id, start)
) STRICT;

-- The time zone that a station's roll-ups are aligned to.
CREATE TABLE rollup_zones (
    station_id INTEGER PRIMARY KEY REFERENCES stations,
    timezone TEXT NOT NULL
) STRICT;

-- Quarters of an hour, which every time zone shares, whose records have changed since they were
-- rolled up. Marking one again gives it a new `id`.
CREATE TABLE rollup_stale (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    station_id INTEGER NOT NULL REFERENCES stations,
    start INTEGER NOT NULL,
    UNIQUE (station_id, start)
) STRICT;

-- Records up to `marked` are either rolled up or in `rollup_stale`.
CREATE TABLE rollup_cursor (marked INTEGER NOT NULL) STRICT;
INSERT INTO rollup_cursor VALUES (0);
