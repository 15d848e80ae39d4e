"""The days of the week by name."""

from collections.abc import Iterable
from typing import Literal, get_args

from kerbwatch.core.errors import KerbwatchError

DayName = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
DAY_NAMES: tuple[str, ...] = get_args(DayName)
_FULL_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def day_number(name: str) -> int | None:
    """Monday is 0. Takes `fri` or `Friday`."""
    word = name.strip().lower()
    found = (at for at, full in enumerate(_FULL_NAMES) if len(word) > 2 and full.startswith(word))
    return next(found, None)


def day_numbers(names: Iterable[str]) -> tuple[int, ...]:
    numbers = []
    for name in names:
        if (number := day_number(name)) is None:
            raise KerbwatchError(f"{name!r} is not a day; choose from {', '.join(DAY_NAMES)}")
        numbers.append(number)
    return tuple(numbers)
