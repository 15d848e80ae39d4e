"""Commits a group of messages in one transaction, and says what may then be acked."""

import logging
import sqlite3
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgspec

from kerbwatch.core.records import MAX_STATUS_BYTES, Invalid, Message, Valid, parse_message
from kerbwatch.models.intervals.model import Provenance
from kerbwatch.models.intervals.processor import Processors
from kerbwatch.server.ingest.allowance import Complaints
from kerbwatch.server.ingest.backdating import Backdater
from kerbwatch.server.ingest.inbox import Delivery
from kerbwatch.server.ingest.quotas import MAX_NEW_LOGS_A_DAY, MAX_SET_ASIDE_BYTES_A_DAY, Quotas
from kerbwatch.server.ingest.station_calibrations import file_calibrations
from kerbwatch.server.store.database import transaction
from kerbwatch.server.store.writer import Log, Writer

logger = logging.getLogger(__name__)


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
        self._complaints = Complaints(logger)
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
            provenance_id = self._provenance_ids[provenance] = self._writer.provenance_id(
                provenance
            )
        for valid in records:
            try:
                self._writer.add_record(
                    log, valid, processor.derive, (provenance_id, provenance), now
                )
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
            self._complaints.warn(station, f"set aside {what}: {invalid.reason[:200]!r}")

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
