"""Admits arriving messages, and queues them for commit, serving stations in turn."""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from kerbwatch.core.config import Config
from kerbwatch.core.records import MAX_MESSAGE_BYTES
from kerbwatch.server.ingest.rate_limits import RateLimitedLog, TokenBucket
from kerbwatch.server.workers import Problem

logger = logging.getLogger(__name__)

_OVERHEAD_BYTES = 200
# A station that waits for its acks never has this many messages waiting.
_CROWDING_MESSAGES = 8
_FLOOD_AFTER_S = 10
_FLOOD_OVER_AFTER_S = 5
_FLOOD_HEARD_EVERY_S = 10
_COMPANY_S = 900  # for this long after another station was heard, a station is not alone
# Answers share the outgoing queue with every station's acks.
_TIME_ANSWERS_AT_ONCE = 20
_TIME_ANSWERS_PER_S = 1


class Delivery(NamedTuple):
    """`topic` is the last level, such as `records`. A `retained` message may be old news."""

    station: str
    topic: str
    payload: bytes
    retained: bool = False


def cost_bytes(delivery: Delivery) -> int:
    return len(delivery.payload) + _OVERHEAD_BYTES


@dataclass(slots=True)
class _Queue:
    waiting: deque[Delivery] = field(default_factory=deque)
    queued_bytes: int = 0


@dataclass(slots=True)
class _Flood:
    heard_at_s: float
    dropped_at_s: float


class Inbox:
    """A bounded queue. What it drops was never acked, so its station sends it again."""

    def __init__(
        self,
        capacity_bytes: int = 16 << 20,
        max_wait_s: float = 2.0,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._capacity_bytes = capacity_bytes
        self._max_wait_s = max_wait_s
        self._clock = clock
        self._queues: dict[str, _Queue] = {}
        self._queued_bytes = 0
        self._changed = threading.Condition()
        self._log = RateLimitedLog(logger)
        self._floods: dict[str, _Flood] = {}
        self._crowder: tuple[str, float, float] | None = None  # who, since when, and last when
        self._last_station: str | None = None
        self._company_at_s = -math.inf
        self.dropped = 0

    def put(self, delivery: Delivery) -> None:
        """When full, waits a little, which slows the broker down, and then sheds load."""
        station = delivery.station
        with self._changed:
            if self._is_flood(station, self._clock()):
                self.dropped += 1
                return
            if self._queued_bytes > self._capacity_bytes:
                self._changed.wait(self._max_wait_s)
                if self._queued_bytes > self._capacity_bytes:
                    self._shed()
            queue = self._queues.get(station) or self._queues.setdefault(station, _Queue())
            queue.waiting.append(delivery)
            queue.queued_bytes += cost_bytes(delivery)
            self._queued_bytes += cost_bytes(delivery)
            self._changed.notify_all()

    def _is_flood(self, station: str, now_s: float) -> bool:
        """Whether to drop this message, because its station floods the edge.

        Serving in turn is not enough: the broker has one queue for all, and drops from it
        blindly. So a flood has to be read off as fast as it comes, at no further cost.
        """
        if station != self._last_station:
            if self._last_station is not None:
                self._company_at_s = now_s
            self._last_station = station
        flood = self._floods.get(station)
        if flood and now_s - flood.dropped_at_s > _FLOOD_OVER_AFTER_S:
            del self._floods[station]
        elif flood and now_s - flood.heard_at_s >= _FLOOD_HEARD_EVERY_S:
            flood.heard_at_s = now_s
        elif flood:
            flood.dropped_at_s = now_s
            return True
        elif self._crowding_s(station, now_s) > _FLOOD_AFTER_S:
            self._floods[station] = _Flood(now_s, now_s)
            self._drop_queue(station)
            self._log.warn(station, "floods the edge, so most of its messages are dropped")
        return False

    def _crowding_s(self, station: str, now_s: float) -> float:
        """For how long it has had most of what waits. A station on its own harms nobody."""
        queue = self._queues.get(station)
        if (
            queue is None
            or len(queue.waiting) < _CROWDING_MESSAGES
            or 2 * queue.queued_bytes <= self._queued_bytes
            or now_s - self._company_at_s > _COMPANY_S
        ):
            return 0
        who, since_s, last_s = self._crowder or (station, now_s, now_s)
        if who != station or now_s - last_s > _FLOOD_OVER_AFTER_S:
            since_s = now_s
        self._crowder = station, since_s, now_s
        return now_s - since_s

    def _shed(self) -> None:
        while self._queued_bytes > self._capacity_bytes // 2:
            self._drop_queue(max(self._queues, key=lambda name: self._queues[name].queued_bytes))

    def _drop_queue(self, station: str) -> None:
        queue = self._queues.pop(station)
        self._queued_bytes -= queue.queued_bytes
        self.dropped += len(queue.waiting)

    def take(self, max_bytes: int, timeout_s: float) -> list[Delivery]:
        """One message from each waiting station in turn; empty after `timeout_s` with none."""
        group: list[Delivery] = []
        with self._changed:
            if not self._queues:
                self._changed.wait(timeout_s)
            floor_bytes = self._queued_bytes - max_bytes
            while self._queues and self._queued_bytes > floor_bytes:
                station = next(iter(self._queues))
                queue = self._queues.pop(station)
                group.append(queue.waiting.popleft())
                queue.queued_bytes -= cost_bytes(group[-1])
                self._queued_bytes -= cost_bytes(group[-1])
                if queue.waiting:
                    self._queues[station] = queue
            self._changed.notify_all()
        return group


class _Question(msgspec.Struct):
    nonce: int


def time_answer(question: bytes, now_s: float) -> bytes | None:
    """Tells a station the time, for sites that can reach no time server.

    The nonce lets the station tell this answer from one that was held up or replayed.
    """
    try:
        nonce = msgspec.json.decode(question[:200], type=_Question).nonce
    except msgspec.DecodeError:
        return None
    return msgspec.json.encode({"nonce": nonce, "unix_ms": round(now_s * 1000)})


class Admission:
    """Admits listed stations, those in the database, and new ones while there is room.

    Every message passes here first, on the broker link's thread, so it must be quick.
    """

    def __init__(
        self,
        config: Config,
        stored: Iterable[str],
        inbox: Inbox,
        publish: Callable[[str, str, bytes], None],
    ) -> None:
        self._admitted = {*config.stations, *stored}
        self._max_unlisted = config.max_unlisted_stations
        self._max_stations = len(config.stations) + self._max_unlisted
        self._inbox = inbox
        self._publish = publish
        self._time_answers = TokenBucket(_TIME_ANSWERS_AT_ONCE, _TIME_ANSWERS_PER_S)
        self.problem = Problem(logger, "stations")

    def deliver(self, delivery: Delivery) -> None:
        station = delivery.station
        if station not in self._admitted and not self._admit(station):
            return
        if delivery.topic == "clock":
            if self._time_answers.spend(station, 1, time.monotonic()) and (
                answer := time_answer(delivery.payload, time.time())
            ):
                self._publish(station, "time", answer)
        elif len(delivery.payload) > MAX_MESSAGE_BYTES:  # enough of it to be refused for its size
            self._inbox.put(delivery._replace(payload=delivery.payload[: MAX_MESSAGE_BYTES + 1]))
        else:
            self._inbox.put(delivery)

    def _admit(self, station: str) -> bool:
        if len(self._admitted) < self._max_stations:
            self._admitted.add(station)
            return True
        if self.problem.text is None:
            self.problem.set(
                f"{station!r} and any further new stations are not heard, as"
                f" {self._max_unlisted:,} unlisted ones is the limit. List them in [stations],"
                " or raise max_unlisted_stations"
            )
        return False
