"""How counted days make a year: kinds of day, and factors by month, weekday and hour."""

from collections.abc import Collection, Mapping
from datetime import date
from pathlib import Path
from statistics import fmean
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import DAY_NAMES, DayName, day_number, day_numbers
from kerbwatch.files.tables import name_key
from kerbwatch.files.toml_files import read_toml, suggestion
from kerbwatch.models.emissions.factor_set import Positive, shares_add_up
from kerbwatch.studies.cells import Floats
from kerbwatch.studies.inventory.census import Slot

BUILT_IN_CALENDARS = ("tehran",)
MONTH_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
# An assumed urban day in percent, from midnight: 79 % of it falls between 07:00 and 19:00.
ASSUMED_HOURS = (
    0.8, 0.5, 0.4, 0.4, 0.6, 1.5, 3.5, 6.5, 7.5, 6.2, 5.7, 5.8,
    6.0, 6.1, 6.4, 7.0, 7.8, 7.9, 6.1, 4.4, 3.2, 2.5, 1.9, 1.3,
)  # fmt: skip
_TWO_REST_DAYS = {"weekday": 262.0, "weekend": 103.0}  # the Ulaanbaatar study's year
_OTHER_WORDS = {
    **dict.fromkeys(("weekdays", "workday", "workingday", "working", "werktag"), "weekday"),
    **dict.fromkeys(("weekends", "weekendday", "restday", "wochenende"), "weekend"),
}


class Calendar(Struct, frozen=True):
    format: Literal[1] = 1
    source: str = ""
    rest_days: tuple[DayName, ...] = ("sat", "sun")
    days: dict[str, Annotated[float, Meta(ge=0)]] = {}
    weekday_factors: dict[DayName, Positive] = {}
    month_factors: Annotated[tuple[Positive, ...], Meta(min_length=12, max_length=12)] | None = None
    hour_shares: Annotated[tuple[Positive, ...], Meta(min_length=24, max_length=24)] | None = None

    def __post_init__(self) -> None:
        if self.hour_shares and not shares_add_up(self.hour_shares):
            raise ValueError(f"hour_shares add up to {sum(self.hour_shares):g}, not to 1 or 100")


def load_calendar(name: str | None) -> Calendar:
    if name is None:
        return Calendar()
    if name in BUILT_IN_CALENDARS:
        return read_toml(Path(__file__).with_name("calendars") / f"{name}.toml", Calendar)
    if not Path(name).suffix:
        raise KerbwatchError(f"no calendar {name!r}; {suggestion(name, BUILT_IN_CALENDARS)}")
    return read_toml(Path(name), Calendar)


def day_word(label: str) -> str:
    """One spelling for each kind of day."""
    number = day_number(label)
    key = name_key(label)
    return _OTHER_WORDS.get(key, key) if number is None else DAY_NAMES[number]


def weekday_of(slot: Slot) -> int | None:
    return slot.day.weekday() if slot.day else day_number(slot.day_label)


class Year:
    """The kinds of day, with the days a year and the relative traffic of each."""

    def __init__(self, calendar: Calendar, slots: Collection[Slot]) -> None:
        self.calendar = calendar
        self._rest_days = set(day_numbers(calendar.rest_days))
        given = {day_word(name): days for name, days in calendar.days.items()}
        self.days: Mapping[str, float] = given or self._usual_days(slots)
        if not 0 < sum(self.days.values()) <= 366.01 or len(given) < len(calendar.days):
            raise KerbwatchError(
                f"--days adds up to {sum(calendar.days.values()):g}; a year has from 1 to 366 "
                "days, and each kind of day stands once"
            )
        self._factors = [calendar.weekday_factors.get(name, 1.0) for name in DAY_NAMES]  # type: ignore[call-overload]
        self._levels = {
            kind: fmean([f for n, f in enumerate(self._factors) if self._kind(n) == kind] or [1.0])
            for kind in self.days
        }
        self.levels: Floats = np.array(list(self._levels.values()))
        months = np.array(calendar.month_factors or [1.0] * 12)
        self.month_levels: Floats = months / np.average(months, weights=MONTH_DAYS)

    def _usual_days(self, slots: Collection[Slot]) -> dict[str, float]:
        labels = {day_word(slot.day_label) for slot in slots if slot.day is None}
        if labels == set(DAY_NAMES):
            return dict.fromkeys(DAY_NAMES, 365 / 7)
        if labels in ({""}, {"all"}) and not self.calendar.weekday_factors:
            return {"every_day": 365.0}
        if len(self._rest_days) == 2:
            return dict(_TWO_REST_DAYS)
        rest = round(365 * len(self._rest_days) / 7)
        return {kind: n for kind, n in (("weekday", 365.0 - rest), ("weekend", float(rest))) if n}

    def _kind(self, weekday: int) -> str:
        if DAY_NAMES[weekday] in self.days:
            return DAY_NAMES[weekday]
        return "weekend" if weekday in self._rest_days else "weekday"

    def place(self, slot: Slot) -> tuple[int, float]:
        """The slot's kind of day, and what brings its count to an average day of that kind."""
        kinds, weekday = list(self.days), weekday_of(slot)
        kind = day_word(slot.day_label)
        scale = 1 / self._month_level(slot.day)
        if kind not in kinds and weekday is not None:
            kind = self._kind(weekday)
            scale *= self._levels.get(kind, 1.0) / self._factors[weekday]
        elif kind in ("", "all") and kind not in kinds:
            kind = "weekday" if "weekday" in kinds else kinds[0]
        if kind not in kinds:
            raise KerbwatchError(
                f"{slot.place or slot.day}: the day {kind!r} is not among {', '.join(kinds)}; "
                "give every kind of day its days a year, as in --days weekday=262,weekend=103"
            )
        return kinds.index(kind), scale

    def _month_level(self, day: date | None) -> float:
        return float(self.month_levels[day.month - 1]) if day else 1.0
