"""Reading and changing the settings, and replacing the key."""

from binascii import hexlify

from slots import SETTINGS, TRIAL_SETTINGS, read_json, write_json
from station import settings, signing, trial
from station.commands import CommandError, argument

TYPE_CHECKING = False
if TYPE_CHECKING:
    from station.app import Station
    from station.commands import Arguments
    from station.drivers import Section

_HIDDEN = "(hidden)"
_NETWORK = ("wifi", "broker", "clock")


async def show_settings(station: "Station", _: "Arguments") -> object:
    given = read_json(station.slots.settings)
    for section, name in (
        (given, "key"),
        (given.get("wifi"), "password"),
        (given.get("broker"), "password"),
    ):
        if section and section.get(name):
            section[name] = _HIDDEN
    return given


async def configure(station: "Station", arguments: "Arguments") -> object:
    trial.require_none(station)
    given = _merged(read_json(SETTINGS), argument(arguments, "changes", dict))
    try:
        new, old = settings.complete(given), settings.load(SETTINGS)
    except settings.SettingsError as error:
        raise CommandError(str(error))
    if new["station"] != old["station"] or new["key"] != old["key"]:
        raise CommandError("station and key cannot be changed in this way")
    if old["broker"] and not new["broker"]:
        raise CommandError("without broker the station would be out of reach for good")
    if new == old:
        return {"changed": False}
    write_json(TRIAL_SETTINGS, given)
    needs_edge = bool(new["broker"]) and any(new[name] != old[name] for name in _NETWORK)
    trial.begin(station, new["record_s"], needs_edge)
    return {"changed": True}


async def rotate_key(station: "Station", arguments: "Arguments") -> None:
    """Replaces the key. Both ends work the new one out, so it never crosses the network."""
    trial.require_none(station)
    if not station.config["key"]:
        raise CommandError("the station has no key")
    salt = argument(arguments, "salt", str)
    key = hexlify(signing.mac(station.config, "rotate", salt)).decode()
    write_json(SETTINGS, read_json(SETTINGS) | {"key": key})
    station.config["key"] = key


def _merged(base: object, changes: "Section") -> "Section":
    """Objects merge name by name, null removes, and anything else replaces."""
    result = dict(base) if isinstance(base, dict) else {}
    for name, value in changes.items():
        if value is None:
            result.pop(name, None)
        elif isinstance(value, dict):
            result[name] = _merged(result.get(name), value)
        elif value != _HIDDEN:
            result[name] = value
    return result


COMMANDS = {"settings": show_settings, "configure": configure, "rotate_key": rotate_key}
