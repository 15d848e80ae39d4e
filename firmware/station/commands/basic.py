"""The commands that identify a station, report its health, set its clock and restart it."""

import sys

from station import VERSION, health, trial
from station.commands import CommandError, argument

TYPE_CHECKING = False
if TYPE_CHECKING:
    from station.app import Station
    from station.commands import Arguments


async def identify(station: "Station", _: "Arguments") -> object:
    return {
        "station": station.config["station"],
        "version": VERSION,
        "release": station.slots.release or None,
        "mpy": getattr(sys.implementation, "_mpy", 0),
    }


async def report_health(station: "Station", _: "Arguments") -> object:
    return health.report(station)


async def set_time(station: "Station", arguments: "Arguments") -> None:
    if not await station.timekeeper.force(argument(arguments, "unix_ms", int), "console"):
        raise CommandError("that time cannot be right")


async def restart(station: "Station", _: "Arguments") -> None:
    trial.require_none(station)
    station.restart("on command")


COMMANDS = {"identify": identify, "health": report_health, "set_time": set_time, "restart": restart}
USB_ONLY = ("set_time",)  # A message can be held up on its way.
