"""Finds the simulated parts, and writes the settings that a world's installer would."""

import importlib
import pkgutil
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from kerbwatch.core.errors import KerbwatchError
from kerbwatch_sim.world import World

_LAGGING_SAMPLES_PER_FRAME = 4


class WorldSummary(NamedTuple):
    """What a part's `settings` is given. A sample costs real time, so parts take few."""

    channels: frozenset[str]
    co_sensor: str
    record_s: int
    change_s: int  # how often the air changes, or a record ends if that is sooner
    gas_every_s: int  # often enough to follow a gas sensor's lag


def board_source() -> Path:
    package = Path(__file__).resolve().parent
    packaged = package / "_board"
    return packaged if packaged.is_dir() else package.parent / "board"


def board_module(name: str) -> ModuleType:
    """Imports a module of the board's MicroPython package, to read what it declares."""
    if (source := str(board_source())) not in sys.path:
        sys.path.append(source)
    return importlib.import_module(f"simboard.{name}")


@cache
def part_modules() -> dict[str, ModuleType]:
    """Returns each simulated sensor's module, by its section of the settings."""
    found = pkgutil.iter_modules(board_module("devices").__path__)
    modules = {one.name: board_module(f"devices.{one.name}") for one in found}
    return {name: module for name, module in modules.items() if hasattr(module, "CHANNELS")}


def fitted_parts(world: World, frame_s: int) -> dict[str, Any]:
    """Returns the settings of the parts that a world has, with their factory constants."""
    if world.co_sensor not in ("b4", "dgs"):
        raise KerbwatchError(f"{world.station}: the CO sensor is b4 or dgs, not {world.co_sensor}")
    channels = frozenset(world.channels) - {"vehicles"}
    if world.has_counter:
        channels |= {"vehicles"}
    change_s = gas_s = min(world.record_seconds, frame_s)
    if not world.instrument_readings:
        gas_s = max(1, change_s // _LAGGING_SAMPLES_PER_FRAME)
    summary = WorldSummary(channels, world.co_sensor, world.record_seconds, change_s, gas_s)
    sections = {
        name: module.settings(summary)
        for name, module in part_modules().items()
        if channels.intersection(module.CHANNELS)
    }
    return {name: section for name, section in sections.items() if section != []}


def station_settings(
    world: World, parts: Mapping[str, Any], host: str, port: int
) -> dict[str, Any]:
    settings: dict[str, Any] = {
        "v": 1,
        "station": world.station,
        "record_s": world.record_seconds,
        "wifi": {"ssid": "simulated"},
        "broker": {"host": host, "port": port},
    }
    if unknown := _unknown_channels(world, parts):
        settings["omit"] = unknown
    return settings | dict(parts)


def _unknown_channels(world: World, parts: Mapping[str, Any]) -> list[str]:
    """Lists what the fitted parts give but the world does not: such readings would be made up."""
    given = {*world.channels, "vehicles"}
    if "la90_db" in given:  # the level of the lulls settles how the sound swells
        given |= {"lafmax_db", "la10_db"}
    # A list has a sensor for each of the world's channels, and none besides.
    whole = [name for name, section in parts.items() if not isinstance(section, list)]
    return [one for name in whole for one in part_modules()[name].CHANNELS if one not in given]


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
