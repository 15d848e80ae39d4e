"""The first stop for every message. It runs on the broker link's thread, so it must be quick."""

import logging
import time
from collections.abc import Callable, Iterable

from kerbwatch.core.config import Config
from kerbwatch.core.records import MAX_MESSAGE_BYTES
from kerbwatch.server.ingest.allowance import Allowance
from kerbwatch.server.ingest.clock import time_answer
from kerbwatch.server.ingest.inbox import Delivery, Inbox
from kerbwatch.server.problems import Problem

logger = logging.getLogger(__name__)

# Answers share the outgoing queue with every station's acks.
_TIME_ANSWERS_AT_ONCE = 20
_TIME_ANSWERS_PER_S = 1


class Gate:
    """Admits listed stations, those in the store, and new ones while there is room."""

    def __init__(
        self,
        config: Config,
        stored: Iterable[str],
        inbox: Inbox,
        publish: Callable[[str, str, bytes], None],
    ) -> None:
        self._admitted = {*config.stations, *stored}
        self._most_unlisted = config.max_unlisted_stations
        self._most = len(config.stations) + self._most_unlisted
        self._inbox = inbox
        self._publish = publish
        self._time_answers = Allowance(_TIME_ANSWERS_AT_ONCE, _TIME_ANSWERS_PER_S)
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
        if len(self._admitted) < self._most:
            self._admitted.add(station)
            return True
        if self.problem.text is None:
            self.problem.set(
                f"{station!r} and any further new stations are not heard, as"
                f" {self._most_unlisted:,} unlisted ones is the limit. List them in [stations],"
                " or raise max_unlisted_stations"
            )
        return False
