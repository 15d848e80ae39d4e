-- Rows name their station and hold all else as JSON, so they can be copied to another edge as
-- they are. None is ever deleted, and only `withdrawn` is ever set afterwards.
CREATE TABLE calibrations (
    station TEXT NOT NULL,
    channel TEXT NOT NULL,
    id TEXT NOT NULL,
    entry TEXT NOT NULL,
    withdrawn TEXT,
    PRIMARY KEY (station, channel, id)
) STRICT;

-- An unfinished `reprocess`. `task` says what it was asked, and `done_until` how far it came.
-- The starts of the records that it has changed lie from `changed_from` to before `changed_until`.
CREATE TABLE reprocess_jobs (
    station TEXT PRIMARY KEY,
    task TEXT NOT NULL,
    done_until INTEGER NOT NULL,
    changed_from INTEGER,
    changed_until INTEGER
) STRICT;

-- Periods whose numbers have changed since they may have been forwarded.
CREATE TABLE corrections (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    station TEXT NOT NULL,
    start INTEGER NOT NULL,
    until INTEGER NOT NULL
) STRICT;

-- A station's corrections up to `settled` have been in that store for a whole safety window.
CREATE TABLE correction_cursors (
    destination TEXT NOT NULL,
    station TEXT NOT NULL,
    settled INTEGER NOT NULL,
    PRIMARY KEY (destination, station)
) STRICT;
