"""Standards: sets of limit values and health bands, built in or in a user's file."""

from functools import cache
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

from kerbwatch.core.averaging import DAY_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.quantities import NOISE, PARTICLES, POLLUTANTS
from kerbwatch.core.units import Conditions, convert, dimension, parse_unit, symbol
from kerbwatch.files.toml_files import read_own_toml, read_toml, suggestion

DEFAULT_STANDARD = "eu-2008"
BUILT_IN_STANDARDS = (
    DEFAULT_STANDARD, "eu-2030", "who-2021", "mongolia-2016", "mongolia-2007", "hebron",
)  # fmt: skip

Period = Literal[
    "10min", "15min", "20min", "30min", "1h", "8h", "day", "year", "peak_season", "lden", "lnight"
]
ClockHour = Annotated[int, Meta(ge=0, le=24)]

# Each period's length in seconds, and its name for people.
_PERIODS: dict[Period, tuple[int, str]] = {
    "10min": (600, "10 min mean"),
    "15min": (900, "15 min mean"),
    "20min": (1200, "20 min mean"),
    "30min": (1800, "30 min mean"),
    "1h": (3600, "1 h mean"),
    "8h": (8 * 3600, "8 h mean"),
    "day": (86_400, "daily mean"),
    "year": (365 * 86_400, "annual mean"),
    "peak_season": (183 * 86_400, "peak season mean"),
    "lden": (365 * 86_400, "Lden"),
    "lnight": (365 * 86_400, "Lnight"),
}


def _checked_unit(pollutant: str, text: str) -> str:
    if pollutant not in POLLUTANTS:
        raise ValueError(f"unknown pollutant {pollutant!r}; {suggestion(pollutant, POLLUTANTS)}")
    unit = parse_unit(text)
    fitting = {NOISE: ["level"], **{name: ["density"] for name in PARTICLES}}
    if unit is None or dimension(unit) not in fitting.get(pollutant, ["fraction", "density"]):
        raise ValueError(f"{pollutant} cannot be measured in {text!r}")
    return unit


class Limit(Struct):
    """`allowed` exceedances a calendar year are permitted, as a mean over `years` of them."""

    pollutant: str
    period: Period
    level: Annotated[float, Meta(gt=0)]
    unit: str = "ugm3"
    allowed: Annotated[int, Meta(ge=0)] = 0
    years: Annotated[int, Meta(ge=1, le=10)] = 1
    clock_hours: tuple[ClockHour, ClockHour] | None = None
    kind: str = "limit"

    def __post_init__(self) -> None:
        self.unit = _checked_unit(self.pollutant, self.unit)
        if self.period in ("lden", "lnight") and self.pollutant != NOISE:
            raise ValueError(f"{self.period} is a period for {NOISE} only")
        if self.clock_hours and (self.period != "day" or len(set(self.clock_hours)) == 1):
            raise ValueError('clock_hours takes two different hours, and period = "day"')
        if self.is_long_term and (self.allowed or self.years > 1):
            raise ValueError(f"a limit for {self.period} has no exceedances to allow or average")

    @property
    def window_s(self) -> int:
        if self.clock_hours:
            return ((self.clock_hours[1] - self.clock_hours[0]) % 24 or 24) * 3600
        return _PERIODS[self.period][0]

    @property
    def is_long_term(self) -> bool:
        """Whether a year gives one value, rather than many that are counted."""
        return _PERIODS[self.period][0] > DAY_S

    @property
    def averaging(self) -> str:
        if self.clock_hours:
            return "{:02}:00–{:02}:00 mean".format(*self.clock_hours)
        return _PERIODS[self.period][1]

    def __str__(self) -> str:
        return f"{self.level:g} {symbol(self.unit)}, {self.averaging}"


class Band(Struct):
    """Reaches from `level` up to the pollutant's next band."""

    pollutant: str
    level: Annotated[float, Meta(ge=0)]
    effect: str
    unit: str = "ugm3"

    def __post_init__(self) -> None:
        self.unit = _checked_unit(self.pollutant, self.unit)


class ChannelLimit(Struct, frozen=True):
    """A limit with its `level` in the unit of a station's `channel`."""

    channel: str
    level: float
    limit: Limit


class Standard(Struct):
    title: str
    source: str = ""
    version: Literal[1] = 1
    temperature_c: Annotated[float, Meta(ge=-50, le=50)] = 20.0
    pressure_hpa: Annotated[float, Meta(ge=500, le=1100)] = 1013.25
    year_capture_percent: Annotated[float, Meta(gt=0, le=100)] = 85.0
    noise_hours: tuple[ClockHour, ClockHour, ClockHour] = (7, 19, 23)
    limits: tuple[Limit, ...] = ()
    bands: tuple[Band, ...] = ()

    def __post_init__(self) -> None:
        if not self.limits and not self.bands:
            raise ValueError("a standard needs at least one entry in `limits` or `bands`")
        day, evening, night = self.noise_hours
        if not day < evening < night < day + 24:
            raise ValueError("noise_hours are the starts of day, evening and night, in that order")

    @property
    def conditions(self) -> Conditions:
        return Conditions(self.temperature_c, self.pressure_hpa)

    def channel_limits(self, channel: str) -> list[ChannelLimit]:
        """The limits on a channel such as `no2_ppb`, shortest averaging time first."""
        pollutant, _, unit = channel.rpartition("_")
        own = [limit for limit in self.limits if limit.pollutant == pollutant]
        try:
            return [
                ChannelLimit(channel, self.level_in(limit, unit), limit)
                for limit in sorted(own, key=lambda limit: (limit.window_s, limit.level))
            ]
        except KerbwatchError:  # such as no2_mv, which is no concentration
            return []

    def level_in(self, entry: Limit | Band, unit: str) -> float:
        return convert(
            entry.level, entry.unit, unit, gas=entry.pollutant, conditions=self.conditions
        )


def load_standard(name_or_path: str = DEFAULT_STANDARD) -> Standard:
    if name_or_path.lower() in BUILT_IN_STANDARDS:
        return _built_in(name_or_path.lower())
    return read_own_toml(name_or_path, Path(name_or_path), Standard, "standard", BUILT_IN_STANDARDS)


@cache
def _built_in(name: str) -> Standard:
    return read_toml(Path(__file__).with_name("standards") / f"{name}.toml", Standard)
