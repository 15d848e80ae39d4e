"""The last levels of `kerbwatch/<station>/…` that a station may use."""

STATION_PUBLISHES = ("records", "status", "reply", "clock")
STATION_RECEIVES = ("ack", "command", "time")
