"""The vehicle counter's registers, as docs/reference/protocols.md lays them out."""

import struct

from simboard.clock import NEVER, clock
from simboard.devices._maths import Random
from simboard.devices.counter_journal import CAPACITY, Journal
from simboard.devices.rs485 import ModbusDevice
from simboard.faults import faults
from simboard.kerb import Kerb
from simboard.state import state
from simboard.wiring import move

TYPE_CHECKING = False
if TYPE_CHECKING:
    from simboard.assembly import Board
    from simboard.devices import Mistakes, Section, World
    from simboard.kerb import Pass

CHANNELS = ("vehicles",)
_ADDRESS = 10
_SUMMARY_REGISTERS, _FIRST_PASS_REGISTER, _REGISTERS_PER_PASS = 44, 256, 8
_SEEING, _NO_FRAMES, _NOT_RUNNING = 0, 1, 6
_SIGHT_ENTRIES = 12
_HEAD_START_US = 1_000_000  # it is already looking when the station's power comes on


def _age_ms(since_us: int) -> int:
    return min(max(0, clock.now_us - since_us) // 1000, 0xFFFFFFFF)


class Counter(ModbusDevice):
    def __init__(self, kerb: Kerb, journal: Journal, lost_reply_share: float) -> None:
        self._kerb, self._journal, self._lost_reply_share = kerb, journal, lost_reply_share
        self._random = Random(clock.now_us // 1_000_000 + 2)
        self._coming: list[tuple[int, Pass]] = []
        self._sight = [(_NOT_RUNNING, -NEVER)]
        self._running_from_us = clock.now_us - _HEAD_START_US
        self._seen_from_us = 0
        kerb.on_change.append(self._watch_frame)

    def restart(self, down_s: float, loses_journal: bool) -> None:
        """Vehicles that pass while it is down are never counted."""
        self._publish()
        if loses_journal:
            self._journal.start_afresh()
        self._running_from_us = self._seen_from_us = clock.now_us + int(down_s * 1_000_000)
        self._sight = [(_NOT_RUNNING, -NEVER)]
        clock.alarm(self._running_from_us, self._note_sight)

    def will_answer(self) -> bool:
        running = clock.now_us >= self._running_from_us
        return running and self._random.uniform() >= self._lost_reply_share

    def registers(self, first: int, count: int) -> "bytes | None":
        self._publish()
        if first + count <= _SUMMARY_REGISTERS:
            return self._summary()[2 * first : 2 * (first + count)]
        slot, skip = divmod(first - _FIRST_PASS_REGISTER, _REGISTERS_PER_PASS)
        end_slot = slot + (skip + count - 1) // _REGISTERS_PER_PASS + 1
        if slot < 0 or end_slot > CAPACITY:
            return None
        content = b"".join([self._pass(index) for index in range(slot, end_slot)])
        return content[2 * skip : 2 * (skip + count)]

    def _summary(self) -> bytes:
        journal = self._journal
        head = struct.pack(">HHIII", 0x4B01, 0, journal.id, journal.oldest(), journal.next)
        sight = [struct.pack(">HI", kind, _age_ms(since_us)) for kind, since_us in self._sight]
        return head + b"".join(sight) + b"\xff" * 6 * (_SIGHT_ENTRIES - len(sight))

    def _pass(self, index: int) -> bytes:
        stored = self._journal.slot(index)
        if stored is None:
            return b"\xff" * 2 * _REGISTERS_PER_PASS
        number, time_us, direction, label, speed, length = stored
        mark = self._journal.id & 0xFFFF
        return struct.pack(
            ">IIBBHHH", number, _age_ms(time_us), direction, label, speed, length, mark
        )

    def _watch_frame(self) -> None:
        self._publish()
        kerb = self._kerb
        timed = [(kerb.start_us + int(one[0] * 1_000_000), one) for one in kerb.passes or ()]
        # A boot in mid-frame meets passes that are in the journal already.
        self._coming += [entry for entry in timed if entry[0] > self._journal.latest_us]
        self._note_sight()

    def _note_sight(self) -> None:
        kind = _NO_FRAMES if self._kerb.passes is None else _SEEING
        latest = self._sight[0][0]
        if clock.now_us >= self._running_from_us and kind != latest:
            since_us = self._running_from_us if latest == _NOT_RUNNING else clock.now_us
            self._sight.insert(0, (kind, since_us))
            del self._sight[_SIGHT_ENTRIES:]

    def _publish(self) -> None:
        coming, count = self._coming, 0
        while count < len(coming) and coming[count][0] <= clock.now_us:
            count += 1
        if count:
            self._journal.add([one for one in coming[:count] if one[0] >= self._seen_from_us])
            del coming[:count]
            state.save_time()  # only now, or a kill in between would skip these passes


def settings(world: "World") -> "Section":
    return {"every_s": min(world.record_s, 60)}


def attach(board: "Board", _: "Section") -> None:
    journal = Journal(open(board.counter_journal, "r+b"))
    board.rs485[_ADDRESS] = counter = Counter(board.kerb, journal, faults["lost_reply_share"])
    for restart in faults["counter_restarts"]:
        _plan_restart(counter, *restart)


def _plan_restart(counter: Counter, at_s: float, down_s: float, loses_journal: bool) -> None:
    at_us = int(at_s * 1_000_000)
    if at_us >= clock.now_us:
        clock.alarm(at_us, lambda: counter.restart(down_s, loses_journal))


MISTAKES: "Mistakes" = {
    "counter-address": (
        "The vehicle counter has address 1",
        lambda board: move(board.rs485, _ADDRESS, 1),
    ),
}
