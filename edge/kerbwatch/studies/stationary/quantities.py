"""Amounts of fuel in the units that people have, and the energy in them."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.toml_files import read_toml


class HeatValue(Struct, frozen=True):
    kcal: float
    per: str
    density_kg_l: float | None = None


class Evaporation(Struct, frozen=True):
    kg: float
    per: str
    fuel: str | None = None


class _Constants(Struct):
    gj_per_kcal: float
    fuels: dict[str, HeatValue]
    evaporation: dict[str, Evaporation]


CONSTANTS = read_toml(Path(__file__).with_name("constants.toml"), _Constants)
_KCAL = CONSTANTS.gj_per_kcal
# Spellings, by the unit that they are brought to and the factor that does it.
_SPELLINGS = {
    ("l", 1.0): "l litre liter ltr lt",
    ("l", 1e3): "kl kilolitre kiloliter m3 nm3 sm3 cubicmetre cubicmeter",
    ("l", 158.987): "bbl barrel",
    ("kg", 1.0): "kg kilogram",
    ("kg", 1e3): "t tonne metricton",
    ("kg", 1e6): "kt kilotonne",
    ("gj", _KCAL): "kcal",
    ("gj", _KCAL * 1e3): "mcal",
    ("gj", _KCAL * 1e6): "gcal",
    ("gj", _KCAL * 1e7): "toe",
    ("gj", 1e-3): "mj",
    ("gj", 1.0): "gj gigajoule",
    ("gj", 1e3): "tj",
    ("gj", 1e6): "pj",
    ("gj", 3.6e-3): "kwh",
    ("gj", 3.6): "mwh",
    ("gj", 3.6e3): "gwh",
    ("units", 1.0): "unit shop establishment each",
}
_UNITS = {word: unit for unit, spellings in _SPELLINGS.items() for word in spellings.split()}
_WORDS = {"thousand": 1e3, "million": 1e6, "billion": 1e9}
_MULTIPLE = re.compile(
    r"[x×]?(?:10(?:\^|\*\*)(?P<power>\d\d?)|1e\+?(?P<exponent>\d\d?)|(?P<plain>1(?:,?000)+)"
    r"|(?P<word>thousand|million|billion))?[x×*_]?(?P<unit>.*?)(?:/(?:year|yr|y|a)|peryear)?"
)


class Amount(NamedTuple):
    value: float
    unit: str  # l, kg, gj or units

    def to(self, unit: str, density_kg_l: float | None) -> float:
        if unit == "m3" and self.unit == "l":
            return self.value / 1000
        if self.unit == unit:
            return self.value
        if {self.unit, unit} != {"l", "kg"}:
            raise KerbwatchError(f"this takes an amount in {unit}, not in {self.unit}")
        if not density_kg_l:
            raise KerbwatchError(f"turning {self.unit} into {unit} needs a column density_kg_l")
        return self.value * density_kg_l if unit == "kg" else self.value / density_kg_l


def amount_in(value: float, unit: str) -> Amount:
    """`unit` may have a multiple in front: `10^10 kcal`, `1000 l`, `million m³`."""
    text = re.sub("(?<=10)(?=[⁰¹²³⁴-⁹])", "^", unit, count=1)
    text = re.sub(r"\s|\^(?=3$)", "", unicodedata.normalize("NFKC", text).casefold())
    match = _MULTIPLE.fullmatch(text)
    found = match and (_UNITS.get(match["unit"]) or _UNITS.get(match["unit"].removesuffix("s")))
    if not match or not found:
        raise KerbwatchError(
            f"unknown unit {unit!r}; use l, kl, m3, kg, t, kcal, Gcal, MJ, GJ, TJ, kWh, MWh, toe "
            "or units, with any multiple such as 10^10 in front"
        )
    multiple = 10.0 ** int(match["power"] or match["exponent"] or 0) * _WORDS.get(match["word"], 1)
    multiple *= float((match["plain"] or "1").replace(",", ""))
    return Amount(value * multiple * found[1], found[0])


def energy_gj(amount: Amount, heat: HeatValue | None, density_kg_l: float | None) -> float:
    if amount.unit == "gj":
        return amount.value
    if heat is None:
        raise KerbwatchError("this fuel has no heat value here, so give its energy, such as GJ")
    return amount.to(heat.per, density_kg_l or heat.density_kg_l) * heat.kcal * _KCAL


def so2_g_per_gj(sulphur_percent: float, heat: HeatValue | None, density: float | None) -> float:
    """Burning doubles the sulphur's mass."""
    if heat is None or heat.per == "m3":
        raise KerbwatchError("sulphur_percent is by weight, for the known liquid and solid fuels")
    return 2 * 1000 * sulphur_percent / 100 / energy_gj(Amount(1.0, "kg"), heat, density)
