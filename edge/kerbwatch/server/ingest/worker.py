"""The thread that commits whatever has arrived, and only then acks it."""

import time
from collections.abc import Callable

import msgspec

from kerbwatch.server.ingest.commit import Committer
from kerbwatch.server.ingest.inbox import Delivery, Inbox, cost_bytes
from kerbwatch.server.workers import Worker

# A group is whatever arrived during the last commit, so a quiet edge adds no delay and a busy
# one shares each fsync among many records.
_GROUP_BYTES = 1 << 20
# Some messages take far more work than their size suggests, and every ack waits for its group.
_GROUP_CPU_S = 0.25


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
