"""Maxim DS3231 real-time clock, set to UTC."""

import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from station.i2c_bus import I2cBus

_ADDRESS = 0x68
_TIME = 0x00
_CONTROL = 0x0E
_RUNS_ON_BATTERY = b"\x1c"
_STATUS = 0x0F
_OSCILLATOR_STOPPED = 0x80
_UNIX_AT_2000 = 946_684_800
_MONTH_DAYS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)


class DS3231:
    def __init__(self, i2c: "I2cBus") -> None:
        self._i2c = i2c

    def unix_seconds(self) -> int | None:
        """Reads the time. None if the chip has lost it."""
        if self._i2c.readfrom_mem(_ADDRESS, _STATUS, 1)[0] & _OSCILLATOR_STOPPED:
            return None
        try:
            return _decode(self._i2c.readfrom_mem(_ADDRESS, _TIME, 7))
        except ValueError:
            return None

    def set(self, unix_s: int) -> None:
        """Sets the time. The stop flag is cleared last, so a half-written time is not used."""
        epoch_s = _UNIX_AT_2000 if time.gmtime(0)[0] == 2000 else 0
        year, month, day, hour, minute, second, weekday = time.gmtime(unix_s - epoch_s)[:7]
        fields = (second, minute, hour, weekday + 1, day, month, year % 100)
        self._i2c.writeto_mem(_ADDRESS, _TIME, bytes(n // 10 << 4 | n % 10 for n in fields))
        self._i2c.writeto_mem(_ADDRESS, _CONTROL, _RUNS_ON_BATTERY)
        self._i2c.writeto_mem(_ADDRESS, _STATUS, b"\0")


def _decode(registers: bytes) -> int:
    """Converts the registers to Unix seconds, without `time.mktime`, whose epoch varies by port."""
    year = _bcd(registers[6], 1, 99)  # 2000 is where the chip starts after losing power.
    month = _bcd(registers[5], 1, 12)
    leap = year % 4 == 0
    day = _bcd(registers[4], 1, _MONTH_DAYS[month - 1] + (leap and month == 2))
    if registers[2] & 0x40:
        hour = _bcd(registers[2] & 0x1F, 1, 12) % 12 + (12 if registers[2] & 0x20 else 0)
    else:
        hour = _bcd(registers[2], 0, 23)
    days = year * 365 + (year + 3) // 4 + sum(_MONTH_DAYS[: month - 1]) + (leap and month > 2)
    minutes = ((days + day - 1) * 24 + hour) * 60 + _bcd(registers[1], 0, 59)
    return _UNIX_AT_2000 + minutes * 60 + _bcd(registers[0], 0, 59)


def _bcd(byte: int, lowest: int, highest: int) -> int:
    value = (byte >> 4) * 10 + (byte & 15)
    if byte & 15 > 9 or not lowest <= value <= highest:
        raise ValueError
    return value
