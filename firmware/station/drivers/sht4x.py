"""Sensirion SHT4x temperature and humidity sensor."""

import asyncio

from station.drivers import SERIAL, Driver, timing_rules
from station.faults import BAD_CRC, BusFault
from station.sensirion import crc8
from station.sensor import Sensor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from station.drivers import Part, Section
    from station.i2c_bus import I2cBus

_CHANNELS = ("temperature_c", "humidity_percent")
_MEASURE_PRECISELY = b"\xfd"
_MEASUREMENT_MS = 10


class SHT4x(Sensor):
    def __init__(self, i2c: "I2cBus", config: "Section") -> None:
        super().__init__(_CHANNELS, config["every_s"], serial=config["serial"])
        self.i2c = self._i2c = i2c
        self._address: int = config["address"]

    async def sample(self) -> "tuple[float | None, ...]":
        self._i2c.writeto(self._address, _MEASURE_PRECISELY)
        await asyncio.sleep_ms(_MEASUREMENT_MS)
        reply = self._i2c.readfrom(self._address, 6)
        celsius, humidity = self._scaled(reply[:3], -45, 175), self._scaled(reply[3:], -6, 125)
        return celsius, None if humidity is None else min(max(humidity, 0), 100)

    def _scaled(self, word: bytes, lowest: int, span: int) -> float | None:
        if crc8(word[:2]) != word[2]:
            self.note_fault(BusFault(BAD_CRC))
            return None
        return lowest + span * (word[0] << 8 | word[1]) / 65535


def _parts(config: "Section") -> "list[Part]":
    return [
        {
            "name": "Temperature and humidity (SHT4x)",
            "channels": _CHANNELS,
            "i2c_address": config["address"],
            "other_addresses": (0x44, 0x45, 0x46),
            "readdress": "Set `sht4x.address` to {found}",
        }
    ]


DRIVER = Driver(
    settings=timing_rules(every_s=10) | {"address": (int, 68, 68, 70), "serial": SERIAL},
    parts=_parts,
    build=lambda board, config: SHT4x(board.i2c, config),
)
