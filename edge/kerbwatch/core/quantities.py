"""The one table of channels and their units."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

Averaging = Literal["mean", "energy", "maximum", "direction"]


@dataclass(frozen=True, slots=True)
class Channel:
    """A measured quantity. A value outside `lowest`..`highest` cannot be a real reading."""

    name: str
    label: str
    unit: str
    lowest: float
    highest: float
    averaging: Averaging = "mean"


# A name's last word is its unit, so a further gas needs no entry of its own.
# Gases may read below zero: dropping the low half of a cell's noise would bias every mean.
_UNITS: dict[str, tuple[str, float, float, Averaging]] = {
    "ppb": ("ppb", -5_000, 2_000_000, "mean"),
    "ppm": ("ppm", -5, 1_000_000, "mean"),
    "ugm3": ("µg/m³", -50, 10_000, "mean"),
    "db": ("dB(A)", 0, 150, "energy"),
    "c": ("°C", -60, 90, "mean"),
    "percent": ("%", 0, 100, "mean"),
    "hpa": ("hPa", 300, 1_100, "mean"),
    "ms": ("m/s", 0, 100, "mean"),
    "deg": ("°", 0, 360, "direction"),
    "mv": ("mV", -6_144, 6_144, "mean"),
}
_ANY_UNIT: tuple[str, float, float, Averaging] = ("", -1e12, 1e12, "mean")


def _describe(name: str, label: str, averaging: Averaging | None = None) -> Channel:
    unit, lowest, highest, usual = _UNITS.get(name.rpartition("_")[2], _ANY_UNIT)
    return Channel(name, label, unit, lowest, highest, averaging or usual)


CHANNELS: dict[str, Channel] = {
    entry.name: entry
    for entry in (
        _describe("co_ppb", "CO"),
        _describe("voc_ppb", "VOC"),
        _describe("no2_ppb", "NO₂"),
        _describe("h2s_ppb", "H₂S"),
        _describe("o3_ppb", "O₃"),
        _describe("so2_ppb", "SO₂"),
        _describe("nh3_ppb", "NH₃"),
        _describe("hcn_ppb", "HCN"),
        _describe("o2_percent", "O₂"),
        _describe("pm1_ugm3", "PM1"),
        _describe("pm25_ugm3", "PM2.5"),
        _describe("pm10_ugm3", "PM10"),
        _describe("laeq_db", "Noise, LAeq"),
        _describe("lafmax_db", "Noise, LAFmax", "maximum"),
        _describe("la10_db", "Noise, LA10", "mean"),
        _describe("la90_db", "Noise, LA90", "mean"),
        _describe("heard_percent", "Share of the time heard"),
        _describe("temperature_c", "Temperature"),
        _describe("humidity_percent", "Humidity"),
        _describe("pressure_hpa", "Pressure"),
        _describe("wind_ms", "Wind speed"),
        _describe("wind_deg", "Wind direction"),
        _describe("co_alarm_percent", "Share of the time in CO alarm"),
        _describe("h2s_alarm_percent", "Share of the time in H₂S alarm"),
    )
}
_POSITION = {name: position for position, name in enumerate(CHANNELS)}


@lru_cache(maxsize=1024)
def channel(name: str) -> Channel:
    """The table's entry, or for an unlisted channel what the unit in its name implies."""
    return CHANNELS.get(name) or _describe(name, name)


def channel_order(name: str) -> tuple[int, str]:
    """Sort key: the table's order, then unlisted channels by name."""
    return _POSITION.get(name, len(_POSITION)), name


def impossible_channels(values: Mapping[str, float | None]) -> list[str]:
    return [
        name
        for name, value in values.items()
        if value is not None and not (limits := channel(name)).lowest <= value <= limits.highest
    ]
