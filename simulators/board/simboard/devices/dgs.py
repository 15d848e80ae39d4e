"""A SPEC DGS gas module. It knows the carriage return, and `s` for standby."""

from simboard import wiring
from simboard.clock import clock
from simboard.devices._maths import Lag, Random
from simboard.hood import Hood
from simboard.wiring import SerialDevice

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from simboard.assembly import Board
    from simboard.devices import Mistakes, Section, World

CHANNELS = ("co_ppb",)
_PINS = (15, 14)
# All four are assumed.
_ANSWER_US = 100_000
_T90_S = 30
_NOISE_SIGMA_PPB = 50
_CEILING_PPB = 1_200_000


class Dgs(SerialDevice):
    def __init__(self, hood: Hood, gas: str, ideal: bool) -> None:
        self._hood, self._channel = hood, gas + "_ppb"
        self._ppb = Lag(0 if ideal else _T90_S)
        self._random = None if ideal else Random(clock.now_us // 1_000_000 + 1)
        self._asleep = False
        hood.on_change.append(lambda: self._ppb.step(hood.air.get(self._channel), clock.now_us))

    def receive(self, data: bytes, end_us: int, reply: "Callable[[bytes, int], None]") -> None:
        self._hood.look()
        ppb = self._ppb.level(clock.now_us)
        if ppb is None:
            return
        for character in data:
            if self._asleep or character == ord("s"):
                self._asleep = not self._asleep
            elif character == ord("\r"):
                reply(self._line(ppb), end_us + _ANSWER_US)

    def _line(self, ppb: float) -> bytes:
        sensitivity, offset_ppb = self._hood.wear(self._channel)
        ppb = sensitivity * ppb + offset_ppb
        if self._random:
            ppb += _NOISE_SIGMA_PPB * self._random.normal()
        ppb = min(ppb, _CEILING_PPB)
        celsius = round(self._hood.air.get("temperature_c", 20.0))
        humidity = round(self._hood.air.get("humidity_percent", 50.0))
        up_s = (clock.now_us - clock.boot_us) // 1_000_000
        counts = f"{32768 + round(ppb / 40)}, {17470 + 373 * celsius}, {3146 + 524 * humidity}"
        uptime = f"{up_s // 86400:02}, {up_s // 3600 % 24:02}, {up_s // 60 % 60:02}, {up_s % 60:02}"
        return f"042617040460, {round(ppb)}, {celsius}, {humidity}, {counts}, {uptime}\r\n".encode()


def settings(world: "World") -> "list[Section]":
    if world.co_sensor != "dgs":
        return []
    return [{"gas": "co", "every_s": world.gas_every_s, "warm_up_s": 0}]


def attach(board: "Board", modules: "list[Section]") -> None:
    wiring.serial[_PINS] = [Dgs(board.hood, modules[0]["gas"], board.ideal)]


MISTAKES: "Mistakes" = {
    "dgs-tx-rx": (
        "CO comes from a DGS module, whose TX and RX are swapped",
        lambda _: wiring.swap(wiring.serial, _PINS),
    ),
}
