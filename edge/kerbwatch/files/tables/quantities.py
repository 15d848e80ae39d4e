"""Recognises pollutants, noise and weather, and their units, by the names publishers use."""

import re
import unicodedata
from itertools import pairwise

from kerbwatch.core.units import dimension, parse_unit
from kerbwatch.files.tables._cells import name_key, split_brackets

_CONCENTRATION = ("fraction", "density")
# Each quantity's dimensions, and its other names without spaces or punctuation.
_QUANTITIES: dict[str, tuple[tuple[str, ...], str]] = {
    "co": (_CONCENTRATION, "carbonmonoxide kohlenmonoxid"),
    "co2": (_CONCENTRATION, "carbondioxide kohlendioxid"),
    "no": (_CONCENTRATION, "nitricoxide nitrogenmonoxide stickstoffmonoxid"),
    "no2": (_CONCENTRATION, "nitrogendioxide stickstoffdioxid dioxydedazote"),
    "nox": (
        _CONCENTRATION,
        "nitrogenoxides oxidesofnitrogen nitrogenoxidesasnitrogendioxide noxasno2",
    ),
    "o3": (_CONCENTRATION, "ozone ozon ozono"),
    "so2": (_CONCENTRATION, "sulphurdioxide sulfurdioxide schwefeldioxid"),
    "h2s": (_CONCENTRATION, "hydrogensulphide hydrogensulfide"),
    "nh3": (_CONCENTRATION, "ammonia"),
    "hcn": (_CONCENTRATION, "hydrogencyanide"),
    "ch4": (_CONCENTRATION, "methane"),
    "benzene": (_CONCENTRATION, "c6h6 benzol"),
    "voc": (_CONCENTRATION, "vocs tvoc volatileorganiccompounds"),
    "o2": (("fraction",), "oxygen"),
    "pm1": (("density",), ""),
    "pm25": (("density",), "pm2p5 fine acceptablepm25aqispeciation"),
    "pm10": (("density",), "pm10total010um"),
    "laeq": (("level",), "leq noise sound spl lärm"),
    "lafmax": (("level",), "lamax lmax"),
    "temperature": (("temperature",), "t temp temperatur temperatura température"),
    "humidity": (("fraction",), "rh relativehumidity relhumidity hum rhum luftfeuchte"),
    "pressure": (
        ("pressure",),
        "pres press barometricpressure atmosphericpressure bp barpr luftdruck",
    ),
    "wind_speed": (("speed",), "ws wind wspeed wspd windgeschwindigkeit"),
    "wind_direction": (("angle",), "wd wind wdir winddir windrichtung"),
}
_FILLER = re.compile(
    r"\b(ref|reference|daily|hourly|mean|average|avg|conc|concentration|value|level|measured|mass"
    r"|ambient|outdoor|air|particulate matter|particles|feinstaub|local conditions|stp"
    r"|principal|resultant|scalar|modelled)\b"
)
_NOT_A_READING = re.compile(r"\b(aqi|index|flag|status|capture|max|min|std|log|ln|g/km)\b", re.I)


def split_unit(header: str) -> tuple[str, str | None]:
    """`NO2 (µg/m³)`, `no2_ugm3` and `NO2 in ug m-3` give the name and `ugm3`."""
    name, brackets = split_brackets(header)
    found = (parse_unit(bracket) or unit_within(bracket) for bracket in brackets)
    bracketed = next(filter(None, found), None)
    for gap in re.finditer(r"[ _,/]+(in )?", name):
        unit = parse_unit(name[gap.end() :])
        if gap.start() and unit and bracketed in (None, unit):
            return name[: gap.start()], unit
    return name, bracketed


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
    for quantity, (_, names) in _QUANTITIES.items():
        named = key == name_key(quantity) or key in names.split()
        if named and (unit is None or fits(quantity, unit)):
            return quantity, unit
    return None


def fits(quantity: str, unit: str) -> bool:
    """Whether the quantity can be measured in the unit. Any unit fits an unknown quantity."""
    if unit == "percent" and quantity in _QUANTITIES:  # beside a trace gas, it is data capture
        return quantity in ("humidity", "o2", "co2")
    return quantity not in _QUANTITIES or dimension(unit) in _QUANTITIES[quantity][0]
