"""A Modbus anemometer or vane: one register, in tenths."""

import struct

from simboard.devices.rs485 import ModbusDevice
from simboard.kerb import Kerb

TYPE_CHECKING = False
if TYPE_CHECKING:
    from simboard.assembly import Board
    from simboard.devices import Mistakes, Section, World

CHANNELS = ("wind_ms", "wind_deg")
_ANEMOMETER, _VANE = 2, 3


class WindUnit(ModbusDevice):
    def __init__(self, kerb: Kerb, channel: str) -> None:
        self._kerb, self._channel = kerb, channel

    def will_answer(self) -> bool:
        return self._channel in self._kerb.air

    def registers(self, first: int, count: int) -> "bytes | None":
        if (first, count) != (0, 1):
            return None
        return struct.pack(">H", round(self._kerb.air[self._channel] * 10))


def settings(world: "World") -> "Section":
    return {"every_s": world.change_s}


def attach(board: "Board", _: "Section") -> None:
    board.rs485[_ANEMOMETER] = WindUnit(board.kerb, "wind_ms")
    board.rs485[_VANE] = WindUnit(board.kerb, "wind_deg")


MISTAKES: "Mistakes" = {
    "vane-missing": ("The wind vane is not plugged in", lambda board: board.rs485.pop(_VANE, None)),
}
