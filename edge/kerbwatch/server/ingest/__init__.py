"""From the broker to the database: receive, validate, commit in groups, then ack."""
