"""Units as people spell them, and conversion between them."""

import re
import unicodedata
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.quantities import GRAMS_PER_MOL

if TYPE_CHECKING:  # the live path converts units too, and does without NumPy
    import numpy as np
    from numpy.typing import NDArray

Amount = TypeVar("Amount", float, "NDArray[np.float64]")

_GAS_CONSTANT_J_PER_MOL_K = 8.314462618


@dataclass(frozen=True)
class Conditions:
    """The temperature and pressure that a gas's mass concentration refers to."""

    temperature_c: float
    pressure_hpa: float

    @property
    def litres_per_mol(self) -> float:
        return 10 * _GAS_CONSTANT_J_PER_MOL_K * (self.temperature_c + 273.15) / self.pressure_hpa

    def __str__(self) -> str:
        return f"{self.temperature_c:g} °C and {self.pressure_hpa:g} hPa"


EU_CONDITIONS = Conditions(20.0, 1013.25)
US_CONDITIONS = Conditions(25.0, 1013.25)


@dataclass(frozen=True)
class _Unit:
    """A value in the dimension's first unit is `value * scale + offset`."""

    dimension: str
    symbol: str
    spellings: str
    scale: float = 1.0
    offset: float = 0.0


# The keys are the words that end channel names.
_UNITS = {
    "ppb": _Unit("fraction", "ppb", "ppbv partsperbillion nmolmol"),
    "ppm": _Unit("fraction", "ppm", "ppmv partspermillion umolmol", 1e3),
    "pphm": _Unit("fraction", "pphm", "", 10),
    "percent": _Unit("fraction", "%", "% pct %rh rh% %vol vol% percentrelativehumidity", 1e7),
    "ugm3": _Unit("density", "µg/m³", "microgm3 mcgm3 microgramscubicmeter microgramsm3"),
    "mgm3": _Unit("density", "mg/m³", "milligramscubicmeter", 1e3),
    "ngm3": _Unit("density", "ng/m³", "nanogramscubicmeter", 1e-3),
    "c": _Unit("temperature", "°C", "°c degc celsius degreesc degreescelsius degreescentigrade"),
    "f": _Unit("temperature", "°F", "°f degf fahrenheit degreesfahrenheit", 5 / 9, -160 / 9),
    "k": _Unit("temperature", "K", "kelvin", 1, -273.15),
    "hpa": _Unit("pressure", "hPa", "mbar mb millibar millibars"),
    "pa": _Unit("pressure", "Pa", "", 0.01),
    "kpa": _Unit("pressure", "kPa", "", 10),
    "mmhg": _Unit("pressure", "mmHg", "torr", 1.333224),
    "inhg": _Unit("pressure", "inHg", "", 33.86389),
    "ms": _Unit("speed", "m/s", "ms1 mps msec meterssecond metressecond meterspersecond"),
    "kmh": _Unit("speed", "km/h", "kmh1 kph kmph kmhr kmhour kilometershour", 1 / 3.6),
    "mph": _Unit("speed", "mph", "mih mileshour milesperhour", 0.44704),
    "knots": _Unit("speed", "knots", "kn kt kts knot", 1852 / 3600),
    "m": _Unit("length", "m", "metres meters metre meter"),
    "cm": _Unit("length", "cm", "", 0.01),
    "dm": _Unit("length", "dm", "", 0.1),
    "mm": _Unit("length", "mm", "", 0.001),
    "km": _Unit("length", "km", "", 1000),
    "ft": _Unit("length", "ft", "feet", 0.3048),
    "miles": _Unit("length", "miles", "mi mile", 1609.344),
    "db": _Unit("level", "dB(A)", "dba"),
    "deg": _Unit("angle", "°", "° degrees degree degreescompass"),
    "mv": _Unit("voltage", "mV", "millivolts"),
}
_SPELLINGS = {
    spelling: name for name, unit in _UNITS.items() for spelling in (name, *unit.spellings.split())
}


# Kept apart from the others, since in a header `ms` is a speed and `min` a minimum.
_SECONDS = {
    spelling: seconds
    for seconds, spellings in (
        (1e-3, "ms msec millisecond milliseconds"),
        (1.0, "s sec secs second seconds"),
        (60.0, "min mins minute minutes"),
        (float(HOUR_S), "h hr hour hours"),
    )
    for spelling in spellings.split()
}


def parse_unit(text: str) -> str | None:
    """The unit's name here (`µg/m³`, `ug m-3` and `ug/m3 LC` give `ugm3`), or None."""
    # In capitals µ becomes Greek Mu, which folds back to μ and never to the m of mg.
    text = unicodedata.normalize("NFKC", text.replace("Â", "").replace("º", "°")).casefold()
    text = text.replace("μ", "u")
    for spelling in (text, re.sub(r"(?<=\S) *\(.*\)$| (lc|sc|stp)$", "", text)):
        if unit := _SPELLINGS.get(re.sub(r"[^\w%°?\ufffd]|_", "", spelling)):
            return unit
    return None


def seconds_in(unit: str) -> float | None:
    """How long a unit of time is, or None if it is not one."""
    return _SECONDS.get(unit.casefold())


def symbol(unit: str) -> str:
    return _UNITS[unit].symbol if unit else ""


def dimension(unit: str) -> str:
    return _UNITS[unit].dimension


def convert(
    value: Amount,
    unit: str,
    to: str,
    *,
    gas: str | None = None,
    conditions: Conditions = EU_CONDITIONS,
) -> Amount:
    """Convert between units in any spelling. From volume to mass or back needs the `gas`."""
    source, target = _known(unit), _known(to)
    if source == target:
        return value
    scale = source.scale
    if {source.dimension, target.dimension} == {"fraction", "density"} and gas in GRAMS_PER_MOL:
        ugm3_per_ppb = GRAMS_PER_MOL[gas] / conditions.litres_per_mol
        scale *= ugm3_per_ppb if source.dimension == "fraction" else 1 / ugm3_per_ppb
    elif source.dimension != target.dimension:
        raise KerbwatchError(
            f"{gas or 'a value'} in {source.symbol} cannot be converted to {target.symbol}"
        )
    return (value * scale + source.offset - target.offset) / target.scale


def _known(text: str) -> _Unit:
    name = parse_unit(text)
    if name is None:
        raise KerbwatchError(f"{text!r} is not a known unit; use one of {', '.join(_UNITS)}")
    return _UNITS[name]
