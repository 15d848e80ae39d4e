"""The counter's Modbus registers, as docs/counter-protocol.md lays them out."""

import math
import struct

from kerbwatch.camera.journal import CAPACITY, Held, Journal
from kerbwatch.camera.passes import Sight

_MAP_ID = 0x4B01
_SUMMARY_REGISTERS = 44
_RING = 256
_PASS_REGISTERS = 8
_CHANGES = 12
_STALLED_S = 3.0
_NONE = 0xFFFF
_OLDEST_MS = 0xFFFFFFFF
_LABELS = ("unknown", "bicycle", "motorcycle", "car", "bus", "truck")


class Registers:
    """One thread sets the sight and fills the journal, while another reads."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self.counted_until_s = math.inf  # the time of the last frame that was counted
        self._changes: tuple[tuple[Sight, float], ...] = ((Sight.restarted, -math.inf),)

    @property
    def sight(self) -> Sight:
        return self._changes[0][0]

    def set_sight(self, state: Sight, since_s: float) -> None:
        if state is not self.sight:
            since_s = max(since_s, self._changes[0][1])
            self._changes = ((state, since_s), *self._changes)[:_CHANGES]

    def read(self, first: int, count: int, now_s: float) -> bytes | None:
        """None if any of them does not exist."""
        held = self._journal.held
        if first + count <= _SUMMARY_REGISTERS:
            return self._summary(held, now_s)[2 * first : 2 * (first + count)]
        if first < _RING or first + count > _RING + CAPACITY * _PASS_REGISTERS:
            return None
        slot, skipped = divmod(first - _RING, _PASS_REGISTERS)
        slots = range(slot, slot + math.ceil((skipped + count) / _PASS_REGISTERS))
        content = b"".join(self._slot(held, each, now_s) for each in slots)
        return content[2 * skipped : 2 * (skipped + count)]

    def _summary(self, held: Held, now_s: float) -> bytes:
        content = struct.pack(">HHIII", _MAP_ID, 0, self._journal.id, held.oldest, held.next)
        changes = self._changes
        # Counting that has stalled must not pass for an empty road.
        if changes[0][0] is Sight.seeing and now_s - self.counted_until_s > _STALLED_S:
            changes = ((Sight.no_frames, self.counted_until_s), *changes[: _CHANGES - 1])
        for state, since_s in changes:
            content += struct.pack(">HI", state, _age_ms(since_s, now_s))
        return content.ljust(2 * _SUMMARY_REGISTERS, b"\xff")

    def _slot(self, held: Held, slot: int, now_s: float) -> bytes:
        at = (slot - held.oldest) % CAPACITY
        if at >= len(held.passes):
            return b"\xff" * 2 * _PASS_REGISTERS
        each = held.passes[at]
        return struct.pack(
            ">IIBBHHH",
            held.oldest + at,
            _age_ms(each.time_s, now_s),
            each.direction,
            _LABELS.index(each.label),
            _NONE if each.speed_kmh is None else round(each.speed_kmh * 10),
            _NONE if each.length_m is None else round(each.length_m * 100),
            self._journal.id & 0xFFFF,
        )


def _age_ms(time_s: float, now_s: float) -> int:
    return round(min(max(0, (now_s - time_s) * 1000), _OLDEST_MS))
