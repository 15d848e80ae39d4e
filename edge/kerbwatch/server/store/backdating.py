"""Dates records that were stored undated.

That can be done once their station says when that boot began, or once it shows that they seemed
to be from the future only because the edge's own clock was behind.
"""

import sqlite3
from collections.abc import Iterator

import msgspec

from kerbwatch.core.records import Record, Valid, decode_record
from kerbwatch.server.store.codec import Codec
from kerbwatch.server.store.writer import MAX_AHEAD_S, Log

_UNDATED = """
SELECT id, sent FROM records INDEXED BY records_by_time
WHERE station_id = ? AND start IS NULL AND log_id = ? AND seq <= ? ORDER BY seq DESC
"""
_NEXT_UNDATED = """
SELECT id, sent FROM records INDEXED BY records_by_time
WHERE station_id = ? AND start IS NULL AND twin = 0 AND id > ? AND log_id = ? ORDER BY id LIMIT 1
"""
_LOGS_WITH_UNDATED = """
SELECT stations.name, logs.name FROM logs JOIN stations ON stations.id = station_id WHERE undated
"""
_JUMP_S = MAX_AHEAD_S // 2


def _undone(record: Record) -> Record:
    """A backdated record, as it would have been sent before it had a date."""
    flags = {**record.flags, "time": [f for f in record.flags.get("time", ()) if f != "backdated"]}
    return msgspec.structs.replace(record, start=None, flags={k: v for k, v in flags.items() if v})


class Backdater:
    """Works inside the caller's transaction."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._codec = Codec()

    def to_file(self, log: Log, arrived: list[Valid]) -> list[Valid]:
        """What to add to the database for these records.

        Undated ones that can now be dated are taken out of it, and come back in this list.
        Filed anew, they are calibrated and forwarded, which no undated record has been.
        """
        if all(valid.record.uptime is None for valid in arrived):
            return arrived
        dated: list[Valid] = []
        if log.undated:
            anchors = {
                record.boot: record
                for record in sorted((valid.record for valid in arrived), key=lambda r: r.seq)
                if record.start is not None
            }
            for anchor in anchors.values():
                dated += self._take_out(log, anchor)
        return dated + [
            valid for valid in arrived if not self._dated_since(log, valid.record, dated)
        ]

    def _take_out(self, log: Log, anchor: Record) -> list[Valid]:
        if anchor.start is None or anchor.boot is None or anchor.uptime is None:
            return []
        dated, later_uptime = [], anchor.uptime
        for row_id, sent in self._db.execute(
            _UNDATED, (log.station_id, log.id, anchor.seq)
        ).fetchall():
            payload = self._codec.decompress(sent)
            record = decode_record(payload)
            if record.start is not None or record.boot != anchor.boot or record.uptime is None:
                continue
            start = round(anchor.start - anchor.uptime + record.uptime)
            if record.uptime > later_uptime or start < 0:  # the boot's number was used twice
                break
            later_uptime = record.uptime
            fields = msgspec.json.decode(payload, type=dict[str, msgspec.Raw])
            flags = {**record.flags, "time": [*record.flags.get("time", ()), "backdated"]}
            payload = msgspec.json.encode({**fields, "start": start, "flags": flags})
            try:
                dated.append(Valid(decode_record(payload), payload))
            except msgspec.ValidationError:  # it has no room for one more flag
                continue
            self._remove(log, row_id, record.seq)
        return dated[::-1]

    def logs_to_review(self, now: int) -> list[tuple[str, str]]:
        """Station and name of each log with undated records, if the edge's clock has leapt on."""
        last = self._db.execute("SELECT received FROM records ORDER BY id DESC LIMIT 1").fetchall()
        if not last or now - last[0][0] < _JUMP_S:
            return []
        return self._db.execute(_LOGS_WITH_UNDATED).fetchall()

    def take_out_misjudged(self, log: Log, now: int) -> Iterator[Valid]:
        """Those whose time was right after all.

        What has been recorded since counts too: a station's wrong date must not pass merely
        because that day has come.
        """
        row_id = 0
        while rows := self._db.execute(_NEXT_UNDATED, (log.station_id, row_id, log.id)).fetchall():
            [(row_id, sent)] = rows
            record = decode_record(payload := self._codec.decompress(sent))
            since_s = (log.highest_seq - record.seq) * record.seconds
            if record.start is not None and record.start + since_s <= now + MAX_AHEAD_S:
                self._remove(log, row_id, record.seq)
                yield Valid(record, payload)

    def _remove(self, log: Log, row_id: int, seq: int) -> None:
        self._db.execute("DELETE FROM records WHERE id = ?", (row_id,))
        log.stored -= 1
        log.undated -= 1
        log.missing += seq <= log.acked  # until it is filed again

    def _dated_since(self, log: Log, record: Record, dated: list[Valid]) -> bool:
        """Whether this is a late, undated copy of a record that has its date by now."""
        if record.start is not None:
            return False
        known = [valid.record for valid in dated if valid.record.seq == record.seq]
        query = "SELECT sent FROM records WHERE log_id = ? AND seq = ? AND start IS NOT NULL"
        for (sent,) in self._db.execute(query, (log.id, record.seq)).fetchall():
            known.append(self._codec.unpack_record(sent))
        return any(_undone(one) == _undone(record) for one in known)
