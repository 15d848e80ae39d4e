"""What a forecast's file holds. These structs are also its schema."""

from itertools import pairwise
from typing import Annotated, Literal

from msgspec import Meta, Struct

from kerbwatch.files.toml_files import suggestion
from kerbwatch.models.emissions import DEFAULT_SET
from kerbwatch.models.emissions.factor_set import Pollutant, shares_add_up

BASELINE = "baseline"

Amount = Annotated[float, Meta(ge=0, le=1e12)]
Share = Annotated[float, Meta(ge=0, le=1)]
Age = Annotated[int, Meta(ge=0, le=100)]
CalendarYear = Annotated[int, Meta(ge=1900, le=2200)]
Speed = Annotated[float, Meta(gt=0, le=250)]
Changes = dict[Pollutant, Annotated[float, Meta(ge=-100, le=1000)]]


class VehicleType(Struct, frozen=True, rename={"vehicle_class": "class"}):
    vehicle_class: str
    fuel: str
    vehicles: tuple[Amount, ...]  # by age band
    purchase_rate: Share
    km_per_year: Amount
    life_years: Age
    total: Amount | None = None  # if given, `vehicles` are shares of it
    scrap_rate: Share | None = None
    speed_kmh: Speed | None = None
    g_per_km: dict[Pollutant, Amount | tuple[Amount, ...]] = {}

    def __post_init__(self) -> None:
        if self.total is not None and not shares_add_up(self.vehicles):
            raise ValueError(f"the shares add up to {sum(self.vehicles):g}, not to 1 or 100")


class Measure(Struct, frozen=True, kw_only=True):
    from_year: CalendarYear
    types: tuple[str, ...] = ()  # all of them by default

    def applies(self, name: str, year: int) -> bool:
        return year >= self.from_year and (not self.types or name in self.types)


class Standard(Measure, frozen=True, kw_only=True):
    euro: int | str | None = None
    g_per_km: dict[Pollutant, Amount] = {}
    under_age: Age | None = None
    new_only: bool = False

    def __post_init__(self) -> None:
        if self.euro is None and not self.g_per_km:
            raise ValueError("a standard needs euro or g_per_km")


class Scrappage(Measure, frozen=True, kw_only=True):
    from_age: Annotated[int, Meta(ge=1, le=100)]
    share: Share = 1.0  # each year
    replaced: bool = True


class Additive(Measure, frozen=True, kw_only=True):
    share: Share
    change_percent: dict[str, Changes]  # by fuel


class Sulphur(Measure, frozen=True, kw_only=True):
    ppm: dict[str, Amount]  # by fuel
    change_percent: Changes = {}


class Electrification(Measure, frozen=True, kw_only=True):
    share: Share  # of purchases
    full_year: CalendarYear | None = None

    def __post_init__(self) -> None:
        if (self.full_year or self.from_year) < self.from_year:
            raise ValueError("full_year is before from_year")

    def share_in(self, year: int) -> float:
        years = (self.full_year or self.from_year) - self.from_year + 1
        return self.share * min(1.0, (year - self.from_year + 1) / years)


class Scenario(Struct, frozen=True):
    standard: tuple[Standard, ...] = ()
    scrappage: tuple[Scrappage, ...] = ()
    additive: tuple[Additive, ...] = ()
    sulphur: tuple[Sulphur, ...] = ()
    electrification: tuple[Electrification, ...] = ()


class Forecast(Struct, frozen=True, kw_only=True):
    format: Literal[1] = 1
    title: str = ""
    start_year: CalendarYear
    end_year: CalendarYear
    factors: str = DEFAULT_SET
    speed_kmh: Speed = 30.0
    scrap_rate: Share = 0.0
    age_bands: tuple[Age, ...] = (0, 4, 10, 20)  # the first age of each
    euro_from: dict[str, CalendarYear] = {}  # the first model year of each stage
    sulphur_ppm: dict[str, Annotated[float, Meta(gt=0)]] = {}
    fleet: Annotated[dict[str, VehicleType], Meta(min_length=1)]
    scenarios: dict[str, Scenario] = {}

    def __post_init__(self) -> None:
        if self.end_year <= self.start_year:
            raise ValueError("end_year must be after start_year")
        if self.age_bands[:1] != (0,) or any(a >= b for a, b in pairwise(self.age_bands)):
            raise ValueError("age_bands must start at 0 and rise")
        for name, kind in self.fleet.items():
            for key, values in [("vehicles", kind.vehicles), *kind.g_per_km.items()]:
                if isinstance(values, tuple) and len(values) != len(self.age_bands):
                    raise ValueError(
                        f"fleet.{name}: {key} has {len(values)} numbers for "
                        f"{len(self.age_bands)} age_bands"
                    )
        if BASELINE in self.scenarios:
            raise ValueError(f"scenarios.{BASELINE}: that name stands for no measures at all")
        for name, scenario in self.scenarios.items():
            self._check_names(f"scenarios.{name}", scenario)

    def _check_names(self, place: str, scenario: Scenario) -> None:
        measures = [each for key in Scenario.__struct_fields__ for each in getattr(scenario, key)]
        fuels = [fuel for additive in scenario.additive for fuel in additive.change_percent]
        fuels += [fuel for sulphur in scenario.sulphur for fuel in sulphur.ppm]
        for what, names, known in (
            ("type", [name for each in measures for name in each.types], list(self.fleet)),
            ("fuel", fuels, [kind.fuel for kind in self.fleet.values()]),
        ):
            for name in (name for name in names if name not in known):
                raise ValueError(
                    f"{place}: the fleet has no {what} {name!r}; {suggestion(name, known)}"
                )
