"""The edge's SQLite database, which is the record of truth."""
