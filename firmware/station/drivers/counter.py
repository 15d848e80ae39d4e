"""The vehicle counter on Modbus. docs/reference/protocols.md gives its registers and the rules."""

import struct

from station.clock import Interval
from station.drivers import Driver, timing_rules
from station.faults import GARBLED, WRONG_PART, BusFault, cause_of
from station.modbus import Modbus
from station.record import LABELS, NOT_MEASURED, VEHICLE_BYTES, Record, pack_vehicle

TYPE_CHECKING = False
if TYPE_CHECKING:
    from station.drivers import Part, Section

_MAP_ID = 0x4B01
_SUMMARY_REGISTERS = 44
_SIGHT_OFFSET = 16
_RING = 256
_RING_PASSES = 4096
_PASS_REGISTERS = 8
_PASSES_PER_READ = 15
_MAX_VEHICLES = 5000
_SEEING = 0
_UNUSED = 0xFFFF
_BLIND = {1: "no_frames", 2: "frozen", 3: "dark", 4: "covered", 5: "moved", 6: "restarted"}
_JITTER_MS = 250  # Two polls can place one event this far apart.


class Counter:
    def __init__(self, bus: Modbus, config: "Section", cursor: tuple[int, int] | None) -> None:
        self._bus = bus
        self._address: int = config["address"]
        self._every_ms: int = config["every_s"] * 1000
        self._settle_ms: int = config["settle_ms"]
        self._journal, self._next = cursor or (0, 0)
        self.failing = False  # As a Sensor has them.
        self.last_fault: str | None = None
        self._clear()

    async def follow(self, interval: Interval) -> None:
        """Polls during the interval, so that little is left for its end."""
        for due_ms in range(self._every_ms, interval.ms, self._every_ms):
            if due_ms > interval.elapsed_ms():
                await interval.wait_until(due_ms)
                # A failure costs nothing yet: the next poll asks for the same again.
                await self._poll(interval, (due_ms + interval.ms) // 2)

    async def report(self, interval: Interval, record: Record) -> None:
        """Fetches the interval's last vehicles, and moves all of them into the record."""
        await interval.wait_until(interval.ms + self._settle_ms)
        if not await self._poll(interval, interval.elapsed_ms() + interval.ms // 4):
            self._flags.add("bus_fault")
        record.counted_seconds = (self._seen_ms + 500) // 1000
        if record.counted_seconds or self._vehicles:
            record.vehicles = self._vehicles
        if self._journal:
            record.cursor = self._journal, self._next
        for flag in self._flags:
            record.flag("vehicles", flag)
        self._clear()

    def _clear(self) -> None:
        self._vehicles = bytearray()
        self._flags: set[str] = set()
        self._seen_ms = 0
        self._accounted_ms = 0

    async def _poll(self, interval: Interval, deadline_ms: int) -> bool:
        try:
            summary, asked_ms = await self._read(interval, 0, _SUMMARY_REGISTERS)
            map_id, _, journal, oldest, end = struct.unpack_from(">HHIII", summary)
            if map_id != _MAP_ID:
                raise BusFault(WRONG_PART)
            if not journal or not 0 <= end - oldest <= _RING_PASSES:
                raise BusFault(GARBLED)
            await self._place_cursor(interval, journal, oldest, end)
            # Time counts as seen only once its vehicles are in hand.
            if await self._fetch(interval, end, deadline_ms):
                self._account_for_sight(summary, asked_ms, min(asked_ms, interval.ms))
        except OSError as error:
            self.failing, self.last_fault = True, cause_of(error)
            return False
        self.failing = False
        return True

    async def _place_cursor(self, interval: Interval, journal: int, oldest: int, end: int) -> None:
        if not self._journal:
            self._next = await self._first_pass_of(interval, journal, oldest, end)
        elif journal != self._journal or self._next > end:
            self._flags.add("restarted")
            self._next = oldest
        elif self._next < oldest:
            self._flags.add("overflow")
            self._next = oldest
        self._journal = journal

    async def _first_pass_of(self, interval: Interval, journal: int, low: int, high: int) -> int:
        """Finds the interval's first pass by bisection. Reading a full ring takes over a minute."""
        while low < high:
            middle = (low + high) // 2
            passes = await self._read_passes(interval, journal, middle, 1)
            if passes[0][0] < -_JITTER_MS:
                low = middle + 1
            else:
                high = middle
        return low

    async def _fetch(self, interval: Interval, end: int, deadline_ms: int) -> bool:
        """Fetches the interval's passes. False if it had to leave some for later."""
        while self._next < end:
            room = _MAX_VEHICLES - len(self._vehicles) // VEHICLE_BYTES
            if not room or interval.elapsed_ms() > deadline_ms:
                return False
            to_ring_end = _RING_PASSES - self._next % _RING_PASSES
            count = min(end - self._next, to_ring_end, room, _PASSES_PER_READ)
            passes = await self._read_passes(interval, self._journal, self._next, count)
            for crossed_ms, direction, label, tenths_kmh, cm in passes:
                if crossed_ms >= interval.ms:
                    return True
                if crossed_ms < -_JITTER_MS:
                    self._flags.add("late")
                second = max(crossed_ms, 0) // 1000
                self._vehicles.extend(pack_vehicle(second, direction, label, tenths_kmh, cm))
                self._next += 1
        return True

    async def _read_passes(
        self, interval: Interval, journal: int, first: int, count: int
    ) -> list[tuple[int, int, int, int, int]]:
        register = _RING + first % _RING_PASSES * _PASS_REGISTERS
        data, asked_ms = await self._read(interval, register, count * _PASS_REGISTERS)
        passes = []
        for i in range(count):
            number, age_ms, direction, label, tenths_kmh, cm, stamp = struct.unpack_from(
                ">IIBBHHH", data, 2 * _PASS_REGISTERS * i
            )
            if number != first + i or stamp != journal & 0xFFFF:
                raise BusFault(GARBLED)  # Overwritten or restarted since the summary.
            # One impossible field must not make the edge set the whole record aside.
            label = label if label < len(LABELS) else 0
            tenths_kmh = tenths_kmh if tenths_kmh <= 4000 else NOT_MEASURED
            cm = cm if cm <= 10000 else NOT_MEASURED
            passes.append((asked_ms - age_ms, direction & 1, label, tenths_kmh, cm))
        return passes

    async def _read(self, interval: Interval, first: int, count: int) -> tuple[bytes, int]:
        """The registers, and the time in the interval from which their ages count back."""
        data, ago_ms = await self._bus.read(self._address, first, count)
        return data, interval.elapsed_ms() - ago_ms

    def _account_for_sight(self, summary: bytes, asked_ms: int, up_to_ms: int) -> None:
        until_ms = up_to_ms
        for offset in range(_SIGHT_OFFSET, len(summary), 6):
            state, age_ms = struct.unpack_from(">HI", summary, offset)
            if state == _UNUSED:
                break
            since_ms = max(asked_ms - age_ms, self._accounted_ms)
            if since_ms < until_ms:
                if state == _SEEING:
                    self._seen_ms += until_ms - since_ms
                elif state in _BLIND and until_ms - since_ms > _JITTER_MS:
                    self._flags.add(_BLIND[state])
                until_ms = since_ms
        self._accounted_ms = up_to_ms


def _parts(config: "Section") -> "list[Part]":
    camera_flags = [flag for flag in _BLIND.values() if flag != "restarted"]
    return [
        {
            "name": "Vehicle counter",
            "channels": ("vehicles",),
            "rs485": ("counter", config["address"], 0),
            "flags": dict.fromkeys(camera_flags, "Check the camera and its view"),
        }
    ]


DRIVER = Driver(
    settings=timing_rules(every_s=15)
    | {"address": (int, 10, 1, 247), "settle_ms": (int, 1500, 0, 5000)},
    parts=_parts,
    build=lambda board, config: None,  # It is no Sensor: `parts.counter` gives it the log's cursor.
)
