"""Takes a release into the spare slot. Nothing that runs is touched until it is whole."""

import asyncio
import os
from binascii import a2b_base64, hexlify
from hashlib import sha256

from station import trial
from station.commands import CommandError, argument

TYPE_CHECKING = False
if TYPE_CHECKING:
    from station.app import Station
    from station.commands import Arguments

_DIRECTORY = 0x4000
_MAX_RELEASE_BYTES = 400 * 1024

_room_bytes = 0  # That the release being received may still take.


async def begin(station: "Station", arguments: "Arguments") -> None:
    global _room_bytes
    _require_untried(station, argument(arguments, "release", str))
    slot = _spare(station)
    if slot in os.listdir():
        for path, is_folder in reversed(_tree(slot)):
            (os.rmdir if is_folder else os.remove)(path)
            await asyncio.sleep_ms(0)
    else:
        os.mkdir(slot)
    _room_bytes = _MAX_RELEASE_BYTES


async def write(station: "Station", arguments: "Arguments") -> None:
    """Writes a piece of a file to the spare slot. The same piece may come twice."""
    global _room_bytes
    trial.require_none(station)
    data = a2b_base64(argument(arguments, "data", str))
    offset = argument(arguments, "offset", int)
    names = argument(arguments, "path", str).split("/")
    if any(not name or name.startswith(".") for name in names):
        raise CommandError("the path must stay inside the slot")
    if not _room_bytes:
        raise CommandError("no update has begun since the station started")
    if len(data) >= _room_bytes or not 0 <= offset < _MAX_RELEASE_BYTES:
        raise CommandError("the release is too large")
    _room_bytes -= len(data)
    folder = _spare(station)
    for name in names[:-1]:
        if name not in os.listdir(folder):
            os.mkdir(folder + "/" + name)
        folder += "/" + name
    with open(folder + "/" + names[-1], "r+b" if offset else "wb") as file:
        file.seek(offset)
        file.write(data)


async def finish(station: "Station", arguments: "Arguments") -> None:
    release, slot = argument(arguments, "release", str), _spare(station)
    _require_untried(station, release)
    if slot not in os.listdir() or await _digest(slot) != release:
        raise CommandError("what is on the flash is not that release")
    channels = station.recorder.channels()
    record_s, online = station.config["record_s"], bool(station.config["broker"])
    trial.begin(station, record_s, online, slot=slot, release=release, channels=channels)


def _require_untried(station: "Station", release: str) -> None:
    trial.require_none(station)
    if release in station.slots.state["failed"]:
        raise CommandError("this release has failed here before, and is not tried again")


def _spare(station: "Station") -> str:
    return "slot-b" if station.slots.slot == "slot-a" else "slot-a"


def _tree(folder: str) -> list[tuple[str, bool]]:
    """Lists paths, each folder before its files. Deleting while littlefs lists would corrupt it."""
    found = []
    for entry in list(os.ilistdir(folder)):
        path, is_folder = folder + "/" + entry[0], entry[1] == _DIRECTORY
        found.append((path, is_folder))
        if is_folder:
            found += _tree(path)
    return found


async def _digest(slot: str) -> str:
    whole = sha256()
    for path in sorted(path for path, is_folder in _tree(slot) if not is_folder):
        one = sha256()
        with open(path, "rb") as file:
            while piece := file.read(1024):
                one.update(piece)
        whole.update(path[len(slot) + 1 :].encode() + b"\0" + one.digest())
        await asyncio.sleep_ms(0)
    return hexlify(whole.digest()).decode()


COMMANDS = {"update_begin": begin, "update_write": write, "update_finish": finish}
