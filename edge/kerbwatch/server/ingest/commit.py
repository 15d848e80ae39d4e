"""Commits each group of messages in one transaction, and only then acks it."""

import logging
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import msgspec

from kerbwatch.core.records import MAX_STATUS_BYTES, Invalid, Message, Valid, parse_message
from kerbwatch.models.intervals.model import Provenance
from kerbwatch.models.intervals.processor import Processors
from kerbwatch.server.ingest.inbox import Delivery, Inbox, cost_bytes
from kerbwatch.server.ingest.quotas import MAX_NEW_LOGS_A_DAY, MAX_SET_ASIDE_BYTES_A_DAY, Quotas
from kerbwatch.server.ingest.rate_limits import RateLimitedLog
from kerbwatch.server.store.backdating import Backdater
from kerbwatch.server.store.calibrations import file_calibrations
from kerbwatch.server.store.database import transaction
from kerbwatch.server.store.writer import Log, Writer
from kerbwatch.server.workers import Worker

logger = logging.getLogger(__name__)

# A group is whatever arrived during the last commit, so a quiet edge adds no delay and a busy
# one shares each fsync among many records.
_GROUP_BYTES = 1 << 20
# Some messages take far more work than their size suggests, and every ack waits for its group.
_GROUP_CPU_S = 0.25


class Ack(NamedTuple):
    station: str
    log: str
    seq: int


class Committer:
    def __init__(self, db: sqlite3.Connection, processors: Processors) -> None:
        self._db = db
        self._writer = Writer(db)
        self._backdater = Backdater(db)
        self._quotas = Quotas(db)
        self._log = RateLimitedLog(logger)
        self._processors = processors
        self._provenance_ids: dict[Provenance, int] = {}

    def commit(self, group: Iterable[Delivery], now: int) -> list[Ack]:
        """Either everything is on disk when this returns, or it raises and nothing is."""
        try:
            return self._commit(group, now)
        except BaseException:
            self._quotas = Quotas(self._db)
            raise

    def _commit(self, group: Iterable[Delivery], now: int) -> list[Ack]:
        by_log: dict[tuple[str, str], list[Message]] = {}
        statuses = []
        self._provenance_ids.clear()
        with transaction(self._db):
            for delivery in group:
                if delivery.topic == "status":
                    statuses.append(delivery)
                elif isinstance(message := parse_message(delivery.payload), Message):
                    by_log.setdefault((delivery.station, message.log), []).append(message)
                else:
                    self._set_aside(delivery.station, None, message, now)
            if by_log:
                for station, name in self._backdater.logs_to_review(now):
                    self._review_log(station, name, now)
            acks = [self._file_log(*key, messages, now) for key, messages in by_log.items()]
            for delivery in statuses:  # last, so that a will outranks the records before it
                self._file_status(delivery, now)
        return [ack for ack in acks if ack]

    def _file_log(self, station: str, name: str, messages: list[Message], now: int) -> Ack | None:
        writer = self._writer
        station_id = writer.station_id(station, now)
        if not writer.has_log(station_id, name) and not self._quotas.may_begin_log(station, now):
            self._put_off(station, f"it may begin {MAX_NEW_LOGS_A_DAY} new logs a day", now)
            return None
        log = writer.open_log(station_id, name)
        unkept: list[int] = []

        def has_room_for(invalid: Invalid) -> bool:
            if not (room := self._quotas.may_set_aside(station, invalid, now)):
                unkept.append(invalid.seq or 0)
            return room

        log.has_room_for = has_room_for
        writer.set_online(log.station_id, True)  # a dead connection's will can come late

        def to_file() -> Iterator[Valid]:
            for message in messages:
                self._quotas.screen_names(station_id, message, now)
                yield from self._backdater.to_file(log, message.valid)
                for invalid in message.invalid:
                    self._set_aside(station, log, invalid, now)

        self._add_records(station, log, to_file(), now)
        oldest = max(message.oldest for message in messages)
        acked = writer.close_log(log, oldest)
        if unkept:
            limit = f"{MAX_SET_ASIDE_BYTES_A_DAY >> 20} MiB of its records may be set aside a day"
            self._put_off(station, limit, now)
            acked = min(acked, min(unkept) - 1)
        return Ack(station, name, acked)

    def _review_log(self, station: str, name: str, now: int) -> None:
        log = self._writer.open_log(self._writer.station_id(station, None), name)
        self._add_records(station, log, self._backdater.take_out_misjudged(log, now), now)
        self._writer.close_log(log, oldest=0)

    def _add_records(self, station: str, log: Log, records: Iterable[Valid], now: int) -> None:
        processor = self._processors[station]
        provenance = processor.provenance
        if (provenance_id := self._provenance_ids.get(provenance)) is None:
            provenance_id = self._writer.provenance_id(provenance)
            self._provenance_ids[provenance] = provenance_id
        for valid in records:
            try:
                self._writer.add_record(log, valid, processor, provenance_id, now)
            except sqlite3.Error:
                raise
            except Exception as error:  # a fault of ours must not stall the station's queue
                logger.debug("%s: cannot process a record", station, exc_info=True)
                reason = f"the edge could not process it: {error!r}"
                self._set_aside(station, log, Invalid(valid.record.seq, reason, valid.payload), now)

    def _put_off(self, station: str, limit: str, now: int) -> None:
        """Leaves a note of why the station has to keep something and send it again later."""
        self._set_aside(
            station, None, Invalid(None, f"not acked yet: {limit}", limit.encode()), now
        )

    def _set_aside(self, station: str, log: Log | None, invalid: Invalid, now: int) -> None:
        if self._writer.set_aside(self._writer.station_id(station, now), log, invalid, now):
            what = "a message" if invalid.seq is None else f"record {invalid.seq}"
            self._log.warn(station, f"set aside {what}: {invalid.reason[:200]!r}")

    def _file_status(self, delivery: Delivery, now: int) -> None:
        if not delivery.payload:  # someone cleared the retained message
            return
        try:
            if len(delivery.payload) > MAX_STATUS_BYTES:
                raise ValueError(f"it is over {MAX_STATUS_BYTES:,} bytes")
            if delivery.payload.count(b"[") + delivery.payload.count(b"{") > 100:
                raise ValueError("it holds more than 100 lists and objects")
            status = msgspec.json.decode(delivery.payload, type=dict[str, Any])
        except (ValueError, msgspec.DecodeError) as error:
            invalid = Invalid(None, f"unreadable status: {error}", delivery.payload)
            self._set_aside(delivery.station, None, invalid, now)
            return
        # A retained status or a last will comes from the broker: it is no sign of life.
        alive = not delivery.retained and status.get("online") is not False
        station_id = self._writer.station_id(delivery.station, now if alive else None)
        if status.get("online") is False and status.keys() <= {"v", "online"}:
            self._writer.set_online(station_id, False)
        else:
            self._writer.set_status(station_id, delivery.payload.decode())
            file_calibrations(self._db, delivery.station, status.get("calibrations", []))


class IngestWorker(Worker):
    def __init__(
        self, inbox: Inbox, committer: Committer, publish: Callable[[str, str, bytes], None]
    ) -> None:
        super().__init__("database")
        self._inbox = inbox
        self._committer = committer
        self._publish = publish
        self._group: list[Delivery] = []
        self._group_bytes = _GROUP_BYTES

    def step(self) -> None:
        # A group that failed, on a full disk say, is still here and is tried again.
        self._group = self._group or self._inbox.take(self._group_bytes, timeout_s=0.2)
        if not self._group:
            return
        began_s = time.thread_time()
        acks = self._committer.commit(self._group, int(time.time()))
        self._resize_groups(time.thread_time() - began_s)
        self._group = []
        self.problem.clear()
        for ack in acks:
            self._publish(ack.station, "ack", msgspec.json.encode({"log": ack.log, "seq": ack.seq}))

    def _resize_groups(self, cpu_s: float) -> None:
        bytes_per_s = sum(map(cost_bytes, self._group)) / max(cpu_s, 1e-6)
        fitting_bytes = int(bytes_per_s * _GROUP_CPU_S) + 1
        self._group_bytes = min(fitting_bytes, 2 * self._group_bytes, _GROUP_BYTES)
