from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

import typer

from kerbwatch.cli._output import ConfigOption, JsonOption, new_app, note, print_json, print_table
from kerbwatch.cli._station_practice import practice
from kerbwatch.cli._station_provision import provision
from kerbwatch.cli._station_status import status
from kerbwatch.core.config import load_config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.resources import firmware_dir
from kerbwatch.station import changes
from kerbwatch.station.authorities import read_authorities
from kerbwatch.station.client import StationClient
from kerbwatch.station.credentials import Credentials
from kerbwatch.station.json_files import read_object
from kerbwatch.station.mqtt_client import MqttClient
from kerbwatch.station.release import build_release
from kerbwatch.station.rollout import Target, roll_out
from kerbwatch.station.serial_client import SerialClient

app = new_app("Install, update and manage stations.")
app.command()(provision)
app.command()(status)
app.command()(practice)

Names = Annotated[
    list[str] | None, typer.Argument(metavar="STATION...", help="In the order to take them.")
]
All = Annotated[bool, typer.Option("--all", help="Every listed station that is not retired.")]
MaybeConfig = Annotated[
    Path | None, typer.Option("--config", help="The edge's configuration file.")
]
Port = Annotated[str | None, typer.Option("--port", help="A USB serial port, in place of MQTT.")]
Wait = Annotated[
    float, typer.Option("--wait", min=1, help="Seconds to wait for each station's verdict.")
]


def _targets(
    names: list[str] | None, every: bool, config_path: Path | None, port: str | None
) -> list[Target]:
    if port:
        if names or every:
            raise KerbwatchError("--port reaches the one station on that cable: name no others")
        return [Target(port, partial(SerialClient, port))]
    if config_path is None or bool(names) == every:
        raise KerbwatchError("give --config with either stations or --all, or else give --port")
    config = load_config(config_path)
    names = names or [name for name, site in config.stations.items() if not site.retired]
    if not names:
        raise KerbwatchError(f"{config_path}: it lists no stations")
    broker = config.broker_connection()
    return [
        Target(name, partial(Credentials(config_path, name).connect, broker))
        for name in dict.fromkeys(names)
    ]


def _roll_out(targets: list[Target], change: Callable[[Any], str], as_json: bool) -> None:
    outcomes = roll_out(targets, change)
    if as_json:
        print_json({"stations": [outcome._asdict() for outcome in outcomes]})
    else:
        print_table(["Station", "Result"], [outcome[:2] for outcome in outcomes])
    if errors := [outcome.error for outcome in outcomes if outcome.error]:
        raise KerbwatchError("\n".join(errors))


@app.command()
def update(
    names: Names = None,
    every: All = False,
    config_path: MaybeConfig = None,
    port: Port = None,
    firmware: Annotated[
        Path | None, typer.Option(help="A folder that holds station/. By default, this version's.")
    ] = None,
    wait_s: Wait = changes.WAIT_S,
    as_json: JsonOption = False,
) -> None:
    """Roll a release out, one station at a time. Stops at the first that rolls it back."""
    build = cache(partial(build_release, firmware or firmware_dir()))

    def change(client: StationClient) -> str:
        return changes.update(client, build(client.call("identify")["mpy"]), wait_s, note)

    _roll_out(_targets(names, every, config_path, port), change, as_json)


@app.command()
def settings(
    names: Names = None,
    every: All = False,
    config_path: MaybeConfig = None,
    port: Port = None,
    change: Annotated[
        Path | None, typer.Option(help="A JSON file of the settings to change; null removes one.")
    ] = None,
    wait_s: Wait = changes.WAIT_S,
    as_json: JsonOption = False,
) -> None:
    """Show a station's settings, or change them. It goes back if it then cannot work."""
    targets = _targets(names, every, config_path, port)
    if change:
        wanted = read_object(change)
        _roll_out(targets, lambda client: changes.configure(client, wanted, wait_s, note), as_json)
        return
    if len(targets) > 1:
        raise KerbwatchError("name one station to show, or give --change")
    with targets[0].connect() as client:
        shown = client.call("settings")
    if as_json:
        print_json(shown)
    else:
        print_table(["Setting", "Value"], _flattened(shown, ""))


def _flattened(value: object, place: str) -> list[tuple[str, str]]:
    if value and isinstance(value, dict):
        places = {f"{place}.{name}".lstrip("."): inner for name, inner in value.items()}
    elif value and isinstance(value, list):
        places = {f"{place}[{index}]": inner for index, inner in enumerate(value)}
    else:
        return [(place, str(value))]
    return [row for name, inner in places.items() for row in _flattened(inner, name)]


@app.command()
def trust(
    certificates: Annotated[
        list[Path], typer.Option("--ca", help="An authority's certificate. Repeat for more.")
    ],
    names: Names = None,
    every: All = False,
    config_path: MaybeConfig = None,
    port: Port = None,
    wait_s: Wait = changes.WAIT_S,
    as_json: JsonOption = False,
) -> None:
    """Replace the certificate authorities that stations accept the broker from."""
    wanted = {"broker": {"ca": read_authorities(certificates)}}
    targets = _targets(names, every, config_path, port)
    _roll_out(targets, lambda client: changes.configure(client, wanted, wait_s, note), as_json)


@app.command()
def rotate_key(
    config_path: ConfigOption, names: Names = None, every: All = False, as_json: JsonOption = False
) -> None:
    """Replace the key that signs commands, on the station and in its credentials file."""

    def change(client: MqttClient) -> str:
        Credentials(config_path, client.name).rotate_key(client)
        return "changed"

    _roll_out(_targets(names, every, config_path, None), change, as_json)
