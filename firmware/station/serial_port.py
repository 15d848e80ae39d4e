"""Lends a UART to one part at a time. The chip has two to spare, but can route them to any pin."""

import asyncio

from machine import UART, Pin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from station.drivers import Section

_locks: dict[int, asyncio.Lock] = {}
_last_users: "dict[int, SerialPort]" = {}


class SerialPort:
    """`async with port as uart`. Only for parts that speak when spoken to."""

    def __init__(self, config: "Section", baud: int) -> None:
        self._config = config
        self._baud = baud
        self._lock = _locks.setdefault(config["uart"], asyncio.Lock())
        self.park(1)

    def park(self, level: int) -> None:
        """Takes the TX pin off the UART, or it would repeat what the next part is sent."""
        self._level = level
        Pin(self._config["tx"], Pin.OUT, Pin.PULL_UP if level else 0, value=level)

    async def __aenter__(self) -> UART:
        port = self._config
        await self._lock.acquire()
        try:
            uart = UART(port["uart"], self._baud, tx=port["tx"], rx=port["rx"], timeout=0)
            # ESP-IDF has let go of the last TX pin. Left to float, it could send its part noise.
            last, _last_users[port["uart"]] = _last_users.get(port["uart"], self), self
            if last is not self:
                last.park(last._level)
            return uart
        except Exception:
            self._lock.release()
            raise

    async def __aexit__(self, *_: object) -> None:
        self.park(1)
        self._lock.release()
