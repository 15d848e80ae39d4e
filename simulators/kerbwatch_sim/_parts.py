"""Which parts a world's station has, and the settings that its installer would write."""

from collections.abc import Mapping
from typing import Any

from kerbwatch.core.errors import KerbwatchError
from kerbwatch_sim.world import World

_SHEET = ("we_electronic_mv", "ae_electronic_mv", "we_zero_mv", "ae_zero_mv", "mv_per_ppb")
# Type, converter, its first input, nT at 20 °C, and the sheet of a typical real cell.
_CELLS = {
    "co": ("CO-B4", 0x48, 0, 3.0, (346.0, 346.0, -58.0, -17.0, 0.461)),
    "h2s": ("H2S-B4", 0x48, 2, -2.5, (350.0, 350.0, 45.0, 12.0, 1.728)),
    "no2": ("NO2-B43F", 0x49, 0, 0.6, (224.0, 231.0, -21.0, -12.0, 0.259)),
    "o3": ("OX-B431", 0x49, 2, 1.7, (233.0, 230.0, -18.0, -11.0, 0.343)),
}
_OX_NO2_MV_PER_PPB = 0.393
# Input of the fourth converter, and a made-up sensitivity in mV for each of the channel's units.
_OTHER_CELLS = {
    "so2_ppb": (0, 0.3),
    "nh3_ppb": (1, 0.03),
    "hcn_ppb": (2, 0.06),
    "o2_percent": (3, 100),
}
_PART_CHANNELS = {
    "sht4x": ("temperature_c", "humidity_percent"),
    "bmp280": ("pressure_hpa",),
    "sps30": ("pm1_ugm3", "pm25_ugm3", "pm10_ugm3"),
    "wind": ("wind_ms", "wind_deg"),
    "microphone": ("laeq_db", "lafmax_db", "la10_db", "la90_db"),
}
_ROOM_C = 20  # of the simulated cells, where the world gives no temperature
_SWELL_S = 6  # the simulated sound keeps one level for so long
_LAGGING_SAMPLES_PER_FRAME = 4


def fitted_parts(world: World) -> dict[str, Any]:
    """The parts and their factory constants, in the shape of the station's settings."""
    if world.co_sensor not in ("b4", "dgs"):
        raise KerbwatchError(f"{world.station}: the CO sensor is b4 or dgs, not {world.co_sensor}")
    gases = [gas for gas in _CELLS if f"{gas}_ppb" in world.channels]
    parts: dict[str, Any] = {}
    if "co" in gases and world.co_sensor == "dgs":
        gases.remove("co")
        parts["dgs"] = [{"gas": "co"}]
    cells = [_cell(gas) for gas in gases]
    cells += [_other_cell(name) for name in _OTHER_CELLS if name in world.channels]
    if cells:
        parts["cells"] = cells
    if "voc_ppb" in world.channels:
        parts["pid"] = {"adc": 0x4A, "input": 0, "offset_mv": 47.5, "mv_per_ppm": 40.0}
        parts["pid"]["serial"] = "9000000740"
    for name, channels in _PART_CHANNELS.items():
        if not set(channels).isdisjoint(world.channels):
            parts[name] = {}
    if "microphone" in parts:
        parts["microphone"]["serial"] = "9000000001"
    if world.has_counter:
        parts["counter"] = {}
    return parts


def _other_cell(channel: str) -> dict[str, Any]:
    gas, unit = channel.split("_")
    number, sensitivity = _OTHER_CELLS[channel]
    return {
        "gas": gas,
        "type": "other",
        "serial": f"900000075{number}",
        "adc": 0x4B,
        "we_input": number,
        "we_electronic_mv": 300.0,
        f"mv_per_{unit}": sensitivity,
    }


def _unknown_channels(world: World) -> list[str]:
    """What the fitted parts give, but the world does not: such readings would be made up."""
    given = {*world.channels, *(("lafmax_db", "la10_db") if "la90_db" in world.channels else ())}
    fitted = [names for names in _PART_CHANNELS.values() if not given.isdisjoint(names)]
    return [name for names in fitted for name in names if name not in given]


def _cell(gas: str) -> dict[str, Any]:
    cell_type, adc, first_input, zero_ratio, constants = _CELLS[gas]
    sheet = dict(zip(_SHEET, constants, strict=True))
    if gas == "o3":
        sheet["no2_mv_per_ppb"] = _OX_NO2_MV_PER_PPB
    clean_air_mv = sheet["we_zero_mv"] - zero_ratio * sheet["ae_zero_mv"]
    return {
        "gas": gas,
        "type": cell_type,
        "serial": f"9000000{adc}{first_input}",
        "adc": adc,
        "we_input": first_input,
        "ae_input": first_input + 1,
        "offset_ppb": round(-clean_air_mv / sheet["mv_per_ppb"], 2),  # it has been zeroed
        **sheet,
    }


def station_settings(world: World, frame_s: int, host: str, port: int) -> dict[str, Any]:
    """Samples only as often as the world changes, since each sample costs real time."""
    change_s = min(world.record_seconds, frame_s)
    gas_s = change_s
    if not world.instrument_readings:
        gas_s = max(1, change_s // _LAGGING_SAMPLES_PER_FRAME)
    gas = {"every_s": gas_s, "warm_up_s": 0}
    corrected = gas | {"assumed_c": _ROOM_C}
    sound_s = min(_SWELL_S, change_s) if "la90_db" in world.channels else change_s
    pace: dict[str, dict[str, int]] = {
        "cells": corrected,
        "dgs": gas,
        "pid": corrected,
        "sht4x": {"every_s": change_s},
        "bmp280": {"every_s": change_s},
        "sps30": {"every_s": change_s, "warm_up_s": 0, "coldest_c": -60},
        "wind": {"every_s": change_s},
        "microphone": {"every_s": sound_s, "rate_hz": 24_000, "listen_ms": 100, "settle_ms": 40},
        "counter": {"every_s": min(world.record_seconds, 60)},
    }
    settings: dict[str, Any] = {
        "v": 1,
        "station": world.station,
        "record_s": world.record_seconds,
        "wifi": {"ssid": "simulated"},
        "broker": {"host": host, "port": port},
    }
    if unknown := _unknown_channels(world):
        settings["omit"] = unknown
    for name, part in fitted_parts(world).items():
        is_list = isinstance(part, list)
        settings[name] = [one | pace[name] for one in part] if is_list else part | pace[name]
    return settings


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Tables merge key by key, None removes a key, and any other value replaces it."""
    result = dict(base)
    for key, value in changes.items():
        if value is None:
            result.pop(key, None)
        elif isinstance(value, Mapping) and isinstance(result.get(key), Mapping):
            result[key] = merged(result[key], value)
        else:
            result[key] = value
    return result
