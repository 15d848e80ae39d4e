"""How the `calibrate` verbs reach a station."""

from pathlib import Path
from typing import Annotated

import typer

from kerbwatch.core.config import load_config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.station.client import StationClient
from kerbwatch.station.credentials import Credentials
from kerbwatch.station.serial_client import SerialClient

Port = Annotated[str | None, typer.Option("--port", help="The station's USB serial port.")]
MaybeConfig = Annotated[
    Path | None, typer.Option("--config", help="The edge's configuration file, in place of --port.")
]


def connect(port: str | None, config_path: Path | None, station: str | None) -> StationClient:
    if port and not config_path:
        return SerialClient(port)
    if port or not (config_path and station):
        raise KerbwatchError("give either --port, or else --config with --station")
    return Credentials(config_path, station).connect(load_config(config_path).broker_connection())
