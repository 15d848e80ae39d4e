"""Recognises pollutants, noise and weather, and their units, by the names publishers use."""

import re
import unicodedata
from functools import lru_cache
from itertools import pairwise

from kerbwatch.core.quantities import QUANTITIES
from kerbwatch.core.units import dimension, parse_unit
from kerbwatch.files.tables._cells import name_key, split_brackets

_NAMES = {
    each.name: {name_key(each.name), *each.synonyms.split()}
    for each in QUANTITIES.values()
    if each.in_tables
}
_FILLER = re.compile(
    r"\b(ref|reference|daily|hourly|mean|average|avg|conc|concentration|value|level|measured|mass"
    r"|ambient|outdoor|air|particulate matter|particles|feinstaub|local conditions|stp"
    r"|principal|resultant|scalar|modelled)\b"
)
_NOT_A_READING = re.compile(r"\b(aqi|index|flag|status|capture|max|min|std|log|ln|g/km)\b", re.I)
_SPEED_ENDING = re.compile(r"(kmh|kph|mph|mps)$")


@lru_cache(maxsize=1024)  # every header is split again for each name that is looked up
def split_unit(header: str) -> tuple[str, str | None]:
    """Splits a header into name and unit, as in `NO2 (µg/m³)`, `no2_ugm3` or `NO2 in ug m-3`."""
    name, brackets = split_brackets(header)
    found = (parse_unit(bracket) or unit_within(bracket) for bracket in brackets)
    bracketed = next(filter(None, found), None)
    for gap in re.finditer(r"[ _,/]+(in )?", name):
        unit = parse_unit(name[gap.end() :])
        if gap.start() and unit and bracketed in (None, unit):
            return name[: gap.start()], unit
    return name, bracketed


def implied_unit(header: str, like: str) -> str | None:
    """The unit in a header such as `mph` or `SpeedMPH`, if it measures the same as `like`."""
    ending = _SPEED_ENDING.search(name_key(header))
    unit = parse_unit(ending[0] if ending else header) if len(header) > 1 else None
    return unit if unit and dimension(unit) == dimension(like) else None


def unit_within(text: str) -> str | None:
    """The one concentration unit among a text's words, as in `V ugm-3`."""
    words = re.findall(r"[^\s,;:()=]+", text)
    phrases = [*words, *map(" ".join, pairwise(words))]
    found = {parse_unit(phrase) for phrase in phrases} & {"ppb", "ppm", "ugm3", "mgm3"}
    return found.pop() if len(found) == 1 else None


def recognise(header: str) -> tuple[str, str | None] | None:
    """The quantity that a header names and the unit it states, or None."""
    header = re.sub(r"</?su[bp]>", "", header)
    if header in ("No", "No.", "no.", "Nr"):  # a row's number, not nitric oxide
        return None
    if _NOT_A_READING.search(header.replace("AQI & Speciation", "")):
        return None
    name, unit = split_unit(header)
    words = unicodedata.normalize("NFKC", name).casefold().replace("_", " ")
    words = re.sub(r"\bpm ?1[. ]0\b", "pm1", words)
    key = name_key(_FILLER.sub("", words))
    if not key and (brackets := split_brackets(header)[1]):  # as in `Particulate matter (PM10)`
        key = name_key(brackets[0])
    for quantity, names in _NAMES.items():
        if key in names and (unit is None or fits(quantity, unit)):
            return quantity, unit
    return None


def quantity_of(header: str) -> str | None:
    return found[0] if (found := recognise(header)) else None


def fits(quantity: str, unit: str) -> bool:
    """Whether the quantity can be measured in the unit. Any unit fits an unknown quantity."""
    if quantity not in QUANTITIES:
        return True
    about = QUANTITIES[quantity]
    if unit == "percent":  # beside a trace gas, it is data capture
        return about.unit == "percent" or quantity == "co2"
    own = {"fraction", "density"} if about.grams_per_mol else {dimension(about.unit)}
    return dimension(unit) in own
