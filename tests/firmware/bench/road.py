"""A counter written from docs/reference/protocols.md, and a station that makes records from it."""

import errno
import json
import struct

from fakes import Interval, section

from station import wire
from station.drivers.counter import Counter
from station.record import Record


class Road:
    """Times are ms from the start of minute 0. A pass's length in cm is its place in `passes`."""

    def __init__(self, passes, sight=((-(10**6), 0),), latency_ms=800):
        self.passes, self.sight, self.latency_ms = passes, sight, latency_ms
        self.journal, self.first_in_journal = 0xABCD1234, 0
        self.answers = lambda: True
        self.reads = 0
        self.restart_station(None)

    def restart_station(self, cursor):
        self.driver = Counter(self, section("counter", {}), cursor)

    async def minute(self, number):
        self.interval, self.start_ms = Interval(), number * 60000
        record = Record(number * 60, 60, True)
        await self.driver.follow(self.interval)
        await self.driver.report(self.interval, record)
        self.cursor = record.cursor
        return json.loads(wire.record_json(1, record))

    async def read(self, address, first, count):
        assert address == 10 and count <= 125 and first + count <= 256 + 8 * 4096
        self.reads += 1
        now = self.start_ms + self.interval.now_ms
        self.interval.now_ms += 20 + 2 * count
        if not self.answers():
            raise OSError(errno.ETIMEDOUT)
        end = sum(1 for at in self.passes if at + self.latency_ms <= now) - self.first_in_journal
        oldest = max(0, end - 4096)
        if first == 0:
            data = struct.pack(">HHIII", 0x4B01, 0, self.journal, oldest, end)
            for at, state in [change for change in reversed(self.sight) if change[0] <= now]:
                data += struct.pack(">HI", state, now - at)
            return (data + b"\xff" * 88)[:88], 20 + 2 * count
        data = b""
        for slot in range((first - 256) // 8, (first - 256 + count) // 8):
            number = oldest + (slot - oldest) % 4096
            place = number + self.first_in_journal
            age = now - self.passes[place]
            data += struct.pack(">IIBBHHH", number, age, 1, 5, 0xFFFF, place, self.journal & 0xFFFF)
        return data, 20 + 2 * count
