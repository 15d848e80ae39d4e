-- Channels and flags that a station has used and that are not built in. Their number is limited.
CREATE TABLE own_names (
    station_id INTEGER NOT NULL REFERENCES stations,
    name TEXT NOT NULL,
    first_seen INTEGER NOT NULL,
    PRIMARY KEY (station_id, name)
) STRICT, WITHOUT ROWID;
