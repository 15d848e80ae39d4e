"""Makes a factor set from the EMEP/EEA guidebook's coefficient and wear tables.

The default shares are this project's assumption of a European town's traffic around 2020.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeVar

import msgspec
from msgspec import inspect

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import Table
from kerbwatch.models.emissions.curves import Curve, NonNegative, Speed
from kerbwatch.models.emissions.factor_set import (
    Category,
    Factor,
    FactorSet,
    Fuel,
    Pollutant,
    Vehicle,
)

_STEP_KMH = 0.1
_TOLERANCE = 0.003
_POLE_MARGIN_KMH = 1.0
_WEAR_SPEEDS_KMH = (0.0, 40.0, 90.0, 95.0, 300.0)  # the corners of the two speed corrections


class ExhaustRow(msgspec.Struct, frozen=True, kw_only=True):
    """Hot exhaust in g/km, or energy use (pollutant EC) in MJ/km."""

    category: str
    fuel: str
    segment: str
    euro: str
    technology: str = ""
    pollutant: str
    mode: str = ""
    load: float | None = None
    vmin_kmh: Speed
    vmax_kmh: Speed
    alpha: float
    beta: float
    gamma: float
    delta: float
    epsilon: float
    zita: float
    hta: float
    reduction_factor: float  # a fraction, although the guidebook heads it as a percentage
    check_speed_kmh: Speed
    check_value: float

    def __post_init__(self) -> None:
        if not 0 < self.vmin_kmh < self.vmax_kmh:
            raise ValueError("vmin_kmh must be above 0 and below vmax_kmh")

    def formula(self, speed_kmh: float) -> float:
        v = min(max(speed_kmh, self.vmin_kmh), self.vmax_kmh)
        above = self.alpha * v * v + self.beta * v + self.gamma + self.delta / v
        below = self.epsilon * v * v + self.zita * v + self.hta
        return above / below * (1 - self.reduction_factor) if below else math.nan

    def poles_kmh(self) -> list[float]:
        """Speeds in the valid range at which the fitted denominator passes through zero."""
        discriminant = self.zita**2 - 4 * self.epsilon * self.hta
        if discriminant < 0:
            return []
        # This form of the quadratic formula stays accurate when epsilon is all but zero.
        q = -(self.zita + math.copysign(math.sqrt(discriminant), self.zita)) / 2
        roots = [top / bottom for top, bottom in ((q, self.epsilon), (self.hta, q)) if bottom]
        return [root for root in roots if self.vmin_kmh <= root <= self.vmax_kmh]

    def curve(self) -> Curve:
        """A spike at a pole is an artefact of the fit, so the curve goes straight across it."""
        poles = self.poles_kmh()
        steps = range(max(1, round((self.vmax_kmh - self.vmin_kmh) / _STEP_KMH)))
        speeds = [*(round(self.vmin_kmh + step * _STEP_KMH, 6) for step in steps), self.vmax_kmh]
        speeds = [v for v in speeds if all(abs(v - pole) >= _POLE_MARGIN_KMH for pole in poles)]
        return _thinned(speeds, [max(0.0, self.formula(v)) for v in speeds])


class WearRow(msgspec.Struct, frozen=True):
    source: Literal["tyre", "brake", "road"]
    vehicle: str
    tsp_g_km: NonNegative
    pm10_fraction: NonNegative
    pm25_fraction: NonNegative

    def speed_correction(self, speed_kmh: float) -> float:
        if self.source == "tyre":
            if speed_kmh > 90:
                return 0.902
            return 1.39 if speed_kmh < 40 else 1.78 - 0.00974 * speed_kmh
        if self.source == "brake":
            return 2.75 - 0.027 * min(max(speed_kmh, 40), 95)
        return 1.0


def wear_curve(rows: Sequence[WearRow], axles: int, fraction: Callable[[WearRow], float]) -> Curve:
    """Tyre, brake and road wear together. The table's tyre wear is for two axles."""
    values = (
        sum(
            row.tsp_g_km
            * (axles / 2 if row.source == "tyre" else 1)
            * fraction(row)
            * row.speed_correction(speed_kmh)
            for row in rows
        )
        for speed_kmh in _WEAR_SPEEDS_KMH
    )
    return Curve(_WEAR_SPEEDS_KMH, tuple(map(_rounded, values)))


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _thinned(speeds: list[float], values: list[float]) -> Curve:
    """Keeps only the points needed for straight lines to pass close to all the others."""
    slack = max(values) * 1e-5  # a relative tolerance alone would keep every point near zero
    kept = [0]
    min_slope, max_slope = -math.inf, math.inf
    for i in range(1, len(speeds)):
        slope = (values[i] - values[kept[-1]]) / (speeds[i] - speeds[kept[-1]])
        if not min_slope <= slope <= max_slope:
            kept.append(i - 1)
            min_slope, max_slope = -math.inf, math.inf
        rise, run = values[i] - values[kept[-1]], speeds[i] - speeds[kept[-1]]
        allowed = values[i] * _TOLERANCE + slack
        min_slope = max(min_slope, (rise - allowed) / run)
        max_slope = min(max_slope, (rise + allowed) / run)
    kept.append(len(speeds) - 1)
    return Curve(tuple(speeds[i] for i in kept), tuple(_rounded(values[i]) for i in kept))


class Segment(NamedTuple):
    guidebook_name: str
    model: str | None
    share: float


class Stage(NamedTuple):
    """A fuel and Euro stage, by this project's names and then by the guidebook's."""

    fuel: str
    euro: str
    guidebook_euro: str
    guidebook_technologies: tuple[str, ...]  # the first that the table has is taken
    share: float
    technology: str | None = None


class Recipe(NamedTuple):
    description: str
    segments: tuple[Segment, ...]
    stages: tuple[Stage, ...]
    wear_vehicle: str
    axles: int = 2


# The guidebook's plain "VI" repeats "VI A/B/C", and is left out.
_EURO_NAMES = {"0": "PRE", "1": "I", "2": "II", "3": "III", "4": "IV", "5": "V", "6": "VI A/B/C"}
_LIGHT_NAMES = _EURO_NAMES | {"6d_temp": "VI D-TEMP", "6d": "VI D"}
_HEAVY_NAMES = _EURO_NAMES | {"6d": "VI D/E"}
_LIGHT_SHARES = (0.0, 0.01, 0.03, 0.09, 0.20, 0.27, 0.28, 0.08, 0.04)
_HEAVY_SHARES = (0.0, 0.01, 0.03, 0.09, 0.10, 0.27, 0.40, 0.10)
_MOTORCYCLE_SHARES = (0.05, 0.10, 0.15, 0.40, 0.25, 0.05)
_SCR_SHARE = 0.75  # of heavy Euro IV and V engines; the rest have EGR


def _light(petrol_share: float, petrol_euro0: str) -> tuple[Stage, ...]:
    fuels = (
        ("petrol", petrol_share, ("PFI", ""), _LIGHT_NAMES | {"0": petrol_euro0}),
        ("diesel", 1 - petrol_share, ("DPF", ""), _LIGHT_NAMES),
    )
    return tuple(
        Stage(fuel, euro, name, technologies, fuel_share * share)
        for fuel, fuel_share, technologies, names in fuels
        for (euro, name), share in zip(names.items(), _LIGHT_SHARES, strict=True)
    )


def _heavy() -> tuple[Stage, ...]:
    stages = []
    for (euro, name), share in zip(_HEAVY_NAMES.items(), _HEAVY_SHARES, strict=True):
        if euro in ("4", "5"):
            stages.append(Stage("diesel", euro, name, ("SCR",), share * _SCR_SHARE, "scr"))
            stages.append(Stage("diesel", euro, name, ("EGR",), share * (1 - _SCR_SHARE), "egr"))
        else:
            stages.append(Stage("diesel", euro, name, ("DPF+SCR", ""), share))
    return tuple(stages)


RECIPES = {
    "motorcycle": Recipe(
        "Four-stroke motorcycles up to 750 cc",
        (
            Segment("Motorcycles 4-stroke <250 cc", "under_250cc", 0.5),
            Segment("Motorcycles 4-stroke 250 - 750 cc", "from_250cc", 0.5),
        ),
        tuple(
            Stage("petrol", str(euro), _EURO_NAMES[str(euro)], ("",), share)
            for euro, share in enumerate(_MOTORCYCLE_SHARES)
        ),
        "motorcycle",
    ),
    "car": Recipe(
        "Medium passenger cars",
        (Segment("Medium", None, 1.0),),
        _light(0.55, "ECE 15/04"),  # the last stage before Euro 1; PRE is older than 1972
        "car",
    ),
    "van": Recipe(
        "Light commercial vehicles, N1 classes I to III",
        (
            Segment("N1-I", "n1_i", 0.1),
            Segment("N1-II", "n1_ii", 0.3),
            Segment("N1-III", "n1_iii", 0.6),
        ),
        _light(0.1, "PRE"),
        "light_commercial",
    ),
    "bus": Recipe(
        "Standard urban buses of 15 to 18 t",
        (Segment("Urban Buses Standard 15 - 18 t", None, 1.0),),
        _heavy(),
        "heavy",
    ),
    "rigid_truck": Recipe(
        "Rigid trucks up to 26 t",
        (
            Segment("Rigid <=7.5 t", "up_to_7t5", 0.35),
            Segment("Rigid 14 - 20 t", "14_to_20t", 0.4),
            Segment("Rigid 20 - 26 t", "20_to_26t", 0.25),
        ),
        _heavy(),
        "heavy",
    ),
    "articulated_truck": Recipe(
        "Articulated trucks of 34 to 40 t",
        (Segment("Articulated 34 - 40 t", None, 1.0),),
        _heavy(),
        "heavy",
        axles=5,
    ),
}


CHECK_TOLERANCE = 1e-6  # relative; leaves room for a spreadsheet's rounding
_POLLUTANTS: dict[str, Pollutant] = {"CO": "co", "NOx": "nox", "VOC": "voc", "PM_exhaust": "pm10"}
_FUELS = {"petrol": Fuel(co2_g_per_mj=69.3), "diesel": Fuel(co2_g_per_mj=74.1)}
_SOURCE = (
    "Curves computed from the EMEP/EEA air pollutant emission inventory guidebook, chapters "
    "1.A.3.b.i-iv (Appendix 4) and 1.A.3.b.vi-vii, © European Environment Agency. CO2 per MJ: "
    "2006 IPCC Guidelines, volume 2, table 3.2.1."
)
_NOTES = (
    "Hot engines on a flat road, with trucks and buses half loaded. No cold starts, "
    "evaporation, ageing of catalysts or resuspended dust.",
    "The default fleet is an assumption for a European town around 2020, not a statistic. "
    "Give each station its own fleet.",
    "Light petrol engines have port injection (PFI). Euro 0 petrol cars are ECE 15/04. euro6 is "
    "stages a to c, and a heavy vehicle's euro6d is VI D/E.",
    "Where the guidebook gives exhaust PM by driving mode, this is the urban peak value.",
    "Negative stretches of the formula count as zero, and a curve goes straight across the "
    "2 km/h around a pole of the formula.",
)
_WITH_WEAR = (
    "PM includes tyre, brake and road wear. Articulated trucks have five axles and all others "
    "two. Electric vehicles wear as the others do."
)
_WITHOUT_WEAR = "PM is from the exhaust alone: no wear table was imported."

_Key = tuple[str, str, str, str, str]


def verify(rows: Mapping[str, ExhaustRow]) -> float:
    """The largest relative error at any row's check speed. Rows are keyed by their place."""
    worst = 0.0
    for place, row in rows.items():
        value = row.formula(row.check_speed_kmh)
        if not math.isclose(value, row.check_value, rel_tol=CHECK_TOLERANCE):
            raise KerbwatchError(
                f"{place}: the coefficients give {value:.7g} at {row.check_speed_kmh:g} km/h, "
                f"but check_value is {row.check_value:.7g}"
            )
        if row.check_value:
            worst = max(worst, abs(value / row.check_value - 1))
    return worst


def build_set(
    name: str, exhaust: Mapping[str, ExhaustRow], wear: Sequence[WearRow] | None
) -> FactorSet:
    index = _index(exhaust)
    return FactorSet(
        format=1,
        name=name,
        description="European factors by fuel and Euro stage",
        source=_SOURCE,
        notes=(*_NOTES, _WITHOUT_WEAR if wear is None else _WITH_WEAR),
        exhaust_pm10_is_pm25=True,
        classes={"bicycle": {}, **{kind: {kind: 1.0} for kind in RECIPES}, "unknown": "car"},
        fuels=_FUELS,
        categories={kind: _category(recipe, index, wear) for kind, recipe in RECIPES.items()},
    )


def _index(rows: Mapping[str, ExhaustRow]) -> dict[_Key, ExhaustRow]:
    index: dict[_Key, ExhaustRow] = {}
    for place, row in rows.items():
        if row.mode or row.load not in (None, 0.5):
            continue
        key = (row.segment, row.fuel, row.euro, row.technology, row.pollutant)
        if index.setdefault(key, row) != row:
            raise KerbwatchError(f"{place}: a second, different row for {_named(key)}")
    return index


def _named(key: _Key) -> str:
    return ", ".join(filter(None, key))


def _category(
    recipe: Recipe, index: Mapping[_Key, ExhaustRow], wear: Sequence[WearRow] | None
) -> Category:
    vehicles = [
        _vehicle(segment, stage, index) for segment in recipe.segments for stage in recipe.stages
    ]
    return Category(
        description=recipe.description,
        wear_g_per_km={} if wear is None else _wear(recipe, wear),
        vehicles=(*vehicles, Vehicle(share=0.0, fuel="electric", no_exhaust=True)),
    )


def _vehicle(segment: Segment, stage: Stage, index: Mapping[_Key, ExhaustRow]) -> Vehicle:
    def curve(pollutant: str) -> Factor:
        keys = [
            (segment.guidebook_name, stage.fuel, stage.guidebook_euro, technology, pollutant)
            for technology in stage.guidebook_technologies
        ]
        for key in keys:
            if key in index:
                return index[key].curve()
        raise KerbwatchError(f"the exhaust table has no row for {_named(keys[-1])}")

    return Vehicle(
        share=round(segment.share * stage.share, 9),
        fuel=stage.fuel,
        euro=stage.euro,
        model=segment.model,
        technology=stage.technology,
        g_per_km={ours: curve(theirs) for theirs, ours in _POLLUTANTS.items()},
        energy_mj_per_km=curve("EC"),
    )


def _wear(recipe: Recipe, wear: Sequence[WearRow]) -> dict[Pollutant, Factor]:
    rows = [row for row in wear if row.vehicle.removesuffix("_2_axles") == recipe.wear_vehicle]
    if sorted(row.source for row in rows) != ["brake", "road", "tyre"]:
        raise KerbwatchError(
            f"the wear table needs one row each of tyre, brake and road for {recipe.wear_vehicle}"
        )
    return {
        "pm10": wear_curve(rows, recipe.axles, lambda row: row.pm10_fraction),
        "pm25": wear_curve(rows, recipe.axles, lambda row: row.pm25_fraction),
    }


Row = TypeVar("Row", bound=msgspec.Struct)


def rows_by_place(table: Table, row_type: type[Row]) -> dict[str, Row]:
    """A column for each field of `row_type`. The keys name file and line, for error messages."""
    info = inspect.type_info(row_type)
    assert isinstance(info, inspect.StructType)
    columns: dict[str, list[str] | list[float | None]] = {}
    for field in info.fields:
        if not field.required and table.find(field.name) is None:
            continue
        if isinstance(field.type, inspect.StrType | inspect.LiteralType):
            columns[field.name] = table.text(field.name)
        else:
            numbers = table.numbers(field.name, required=field.required).tolist()
            columns[field.name] = [None if math.isnan(number) else number for number in numbers]
    rows = {}
    for index, cells in enumerate(zip(*columns.values(), strict=True)):
        try:
            row = msgspec.convert(dict(zip(columns, cells, strict=True)), row_type)
        except msgspec.ValidationError as error:
            cause, _, field_path = str(error).partition(" - at `$.")
            raise table.error(cause, index, field_path.rstrip("`") or None) from None
        rows[f"{table.path}, line {table.lines[index]}"] = row
    return rows
