"""Temperature tables, as gas sensors' makers print them."""

from station.drivers import OPTIONAL
from station.record import Record

_COLDEST_C = -30
_STEP_C = 10
ROOM_C = 20.0
ASSUMED_C = (float, OPTIONAL, -30, 50)  # The rule of an `assumed_c` setting.


def factor_at(table: "tuple[float, ...] | list[float]", celsius: float) -> float:
    """Interpolates a table that starts at -30 °C in steps of 10, holding its end values."""
    position = min(max((celsius - _COLDEST_C) / _STEP_C, 0), len(table) - 1)
    below = min(int(position), len(table) - 2)
    return table[below] + (table[below + 1] - table[below]) * (position - below)


def temperature_for(channel: str, record: Record, hottest_c: int, assumed_c: float | None) -> float:
    """The record's temperature. Flags the channel if none is known, or it is off the table."""
    celsius = record.get("temperature_c")
    if celsius is None:
        celsius = assumed_c
    if celsius is None:
        record.flag(channel, "missing_input")
        return ROOM_C
    if not _COLDEST_C <= celsius <= hottest_c:
        record.flag(channel, "out_of_range")
    return celsius
