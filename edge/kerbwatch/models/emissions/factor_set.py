"""Factor sets: their schema, and how their files are found, read and written."""

import json
import math
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.vehicles import VEHICLE_CLASSES
from kerbwatch.files.toml_files import read_own_toml, read_toml, suggestion
from kerbwatch.models.emissions.curves import Curve, NonNegative

# No hyphen, since a hyphen joins the parts of a fleet key.
Name = Annotated[str, msgspec.Meta(pattern="^[a-z0-9][a-z0-9_]*$")]
Positive = Annotated[float, msgspec.Meta(gt=0)]
Pollutant = Literal["co", "nox", "voc", "so2", "pm10", "pm25", "co2", "benzene", "butadiene"]
Factor = NonNegative | Curve

SHARE_TOLERANCE = 0.005  # lets three thirds be written 0.333
SO2_PER_SULPHUR = 2.0  # by mass


def shares_add_up(shares: Iterable[float]) -> bool:
    """To 1 or, as percentages, to 100."""
    total = sum(shares)
    return any(abs(total / whole - 1) <= SHARE_TOLERANCE for whole in (1, 100))


def _require_whole(shares: list[float], place: str) -> None:
    if not shares_add_up(shares):
        raise ValueError(f"{place}the shares add up to {sum(shares):g}, not to 1 or 100")


class Fuel(msgspec.Struct, frozen=True, omit_defaults=True):
    """Turns a vehicle's fuel use into SO2, and its energy use into CO2."""

    density_kg_l: Positive | None = None
    sulphur_percent: Annotated[float, msgspec.Meta(ge=0, le=100)] | None = None
    co2_g_per_mj: NonNegative | None = None

    def __post_init__(self) -> None:
        if self.sulphur_percent is not None and self.density_kg_l is None:
            raise ValueError("sulphur_percent needs density_kg_l")

    @property
    def so2_g_per_l(self) -> float | None:
        if self.sulphur_percent is None or self.density_kg_l is None:
            return None
        return self.density_kg_l * 1000 * self.sulphur_percent / 100 * SO2_PER_SULPHUR


class Vehicle(msgspec.Struct, frozen=True, omit_defaults=True):
    """One kind of vehicle within a category, with its share of the default fleet."""

    share: NonNegative = 1.0
    fuel: Name | None = None
    age_years: Annotated[tuple[int, ...], msgspec.Meta(min_length=1, max_length=2)] | None = None
    euro: Name | None = None
    model: Name | None = None
    technology: Name | None = None
    no_exhaust: bool = False
    g_per_km: dict[Pollutant, Factor] = {}
    fuel_l_per_km: Factor | None = None
    energy_mj_per_km: Factor | None = None

    def __post_init__(self) -> None:
        has_factors = bool(self.g_per_km) or {self.fuel_l_per_km, self.energy_mj_per_km} != {None}
        if has_factors == self.no_exhaust:
            raise ValueError("a vehicle needs either factors or no_exhaust = true")
        if self.age_years and not 0 <= self.age_span[0] < self.age_span[1]:
            raise ValueError("age_years is [from, below] or [from], such as [10, 20] or [20]")

    @property
    def age_span(self) -> tuple[float, float]:
        first, below, *_ = (*(self.age_years or (0,)), math.inf)
        return first, below


class Category(msgspec.Struct, frozen=True, omit_defaults=True):
    """One of the source's own vehicle categories."""

    description: str = ""
    weight_t: Positive | None = None  # if given, the vehicles' factors are per tonne
    same_as: Name | None = None  # borrows that category's vehicles
    wear_g_per_km: dict[Pollutant, Factor] = {}
    vehicles: tuple[Vehicle, ...] = ()

    def __post_init__(self) -> None:
        if bool(self.vehicles) == bool(self.same_as):
            raise ValueError("a category needs either vehicles or same_as")
        if self.vehicles:
            _require_whole([vehicle.share for vehicle in self.vehicles], "")


class FactorSet(msgspec.Struct, frozen=True, omit_defaults=True, kw_only=True):
    format: Literal[1]
    name: Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]*$", max_length=64)]
    description: str = ""
    source: str
    notes: tuple[str, ...] = ()
    exhaust_pm10_is_pm25: bool = False
    # For each edge class: shares of categories, or the name of the class that it counts as.
    classes: dict[str, dict[str, NonNegative] | str]
    fuels: dict[Name, Fuel] = {}
    categories: dict[Name, Category]

    def __post_init__(self) -> None:
        for name in self.classes:
            _require_known(name, VEHICLE_CLASSES, "classes", "class")
        for name, vehicle_class in VEHICLE_CLASSES.items():
            if name not in self.classes and vehicle_class.parent:
                self.classes[name] = self._fallback(name, vehicle_class.parent)
            self._check_class(name)
        lenders = [name for name, category in self.categories.items() if category.vehicles]
        for name, category in self.categories.items():
            if category.same_as:
                _require_known(category.same_as, lenders, f"categories.{name}.same_as", "category")
            for number, vehicle in enumerate(category.vehicles, 1):
                self._check_fuel(vehicle, f"categories.{name}.vehicles[{number}]")

    def _fallback(self, name: str, parent: str) -> dict[str, float] | str:
        """The mapping of a class that is newer than the set."""
        if name in self.categories:
            return {name: 1.0}
        counts_as = self.classes[parent]
        return counts_as if isinstance(counts_as, str) else parent

    def _check_class(self, name: str) -> None:
        if name not in self.classes:
            raise ValueError(f"classes: {name} is missing; every class needs a mapping")
        mapping = self.classes[name]
        if isinstance(mapping, str):
            mapped = [other for other, to in self.classes.items() if not isinstance(to, str)]
            _require_known(mapping, mapped, f"classes.{name}", "class")
        elif mapping:
            for category in mapping:
                _require_known(category, self.categories, f"classes.{name}", "category")
            _require_whole(list(mapping.values()), f"classes.{name}: ")

    def _check_fuel(self, vehicle: Vehicle, place: str) -> None:
        fuel = self.fuels.get(vehicle.fuel or "", Fuel())
        uses = (
            (vehicle.fuel_l_per_km, fuel.so2_g_per_l, "fuel_l_per_km", "sulphur_percent"),
            (vehicle.energy_mj_per_km, fuel.co2_g_per_mj, "energy_mj_per_km", "co2_g_per_mj"),
        )
        for use, content, use_key, content_key in uses:
            if use is not None and content is None:
                raise ValueError(f"{place}: {use_key} needs a fuel with {content_key} in [fuels]")

    def vehicles_of(self, category: str) -> tuple[Vehicle, ...]:
        return self.categories[self.categories[category].same_as or category].vehicles


def _require_known(name: str, known: Iterable[str], place: str, kind: str) -> None:
    if name not in known:
        raise ValueError(f"{place}: unknown {kind} {name!r}; {suggestion(name, known)}")


DEFAULT_SET = "emep-2019"
BUILT_IN_SETS = (DEFAULT_SET, "npi-hebron", "tehran-1997", "ulaanbaatar-2018")


def load_factor_set(name_or_path: str, base_dir: Path = Path(".")) -> FactorSet:
    """A built-in set by its name, or a set file by its path from `base_dir`."""
    if name_or_path in BUILT_IN_SETS:
        return _built_in(name_or_path)
    return read_own_toml(
        name_or_path, base_dir / name_or_path, FactorSet, "factor set", BUILT_IN_SETS
    )


@cache
def _built_in(name: str) -> FactorSet:
    return read_toml(Path(__file__).with_name("sets") / f"{name}.toml", FactorSet)


def name_for_file(path: Path) -> str:
    return re.sub(r"[^A-Za-z0-9._-]+", "-", path.stem).strip("._-")[:64] or "own"


def write_factor_set(factor_set: FactorSet, path: Path) -> None:
    """Replaces the file in one step, since a running edge may be about to read it."""
    if path.suffix.lower() != ".toml":  # also keeps a slip from overwriting the source table
        raise KerbwatchError(f"{path}: the name of a set file ends in .toml")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.part")
    draft.write_text(_as_toml(factor_set), encoding="utf-8", newline="\n")
    draft.replace(path)


def _as_toml(factor_set: FactorSet) -> str:
    """One curve a line. TOML libraries write one number a line, which nobody could review."""
    document = msgspec.to_builtins(factor_set)
    categories = document.pop("categories")
    tables = {name: document.pop(name) for name in ("classes", "fuels") if name in document}
    blocks = [_block("", document)]
    blocks += [_block(f"[{name}]\n", table) for name, table in tables.items()]
    for name, category in categories.items():
        vehicles = category.pop("vehicles", ())
        blocks.append(_block(f"[categories.{name}]\n", category))
        blocks += [_block(f"[[categories.{name}.vehicles]]\n", vehicle) for vehicle in vehicles]
    return "\n".join(blocks)


def _block(heading: str, table: dict[str, Any]) -> str:
    lines = []
    for key, value in table.items():
        if key.endswith("g_per_km"):
            lines += [f"{key}.{name} = {_inline(factor)}" for name, factor in value.items()]
        elif key == "notes":
            lines += ["notes = [", *(f"  {_inline(note)}," for note in value), "]"]
        else:
            lines.append(f"{key} = {_inline(value)}")
    return heading + "".join(f"{line}\n" for line in lines)


def _inline(value: object) -> str:
    if isinstance(value, dict):
        pairs = ", ".join(f"{key} = {_inline(item)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False)
