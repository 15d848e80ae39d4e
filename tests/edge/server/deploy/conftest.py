import json
from types import SimpleNamespace

import pytest

from kerbwatch.files.config_file import load_config
from tests.support.needs import program
from tests.support.processes import KERBWATCH, Server, free_port, kerbwatch


@pytest.fixture
def deployment(tmp_path):
    """What `init` writes for stations a and b, with its broker and edge not yet started."""
    folder, tls_port = tmp_path / "edge", free_port()
    kerbwatch(
        *("init", folder, "--host", "127.0.0.1", "--station", "a", "--station", "b"),
        *("--station-port", tls_port, "--edge-port", free_port(), "--web-port", free_port()),
    )
    config_path = folder / "kerbwatch.toml"
    config = load_config(config_path)
    command = [program("mosquitto"), "-c", folder / "mosquitto/mosquitto.conf"]

    def password(station):
        credentials = json.loads((folder / f"credentials/{station}.json").read_text())
        return credentials["broker"]["password"]

    serve = [*KERBWATCH, "serve", "--config", config_path]
    return SimpleNamespace(
        folder=folder,
        config_path=config_path,
        password=password,
        broker=Server(command, tls_port, tmp_path / "broker.log"),
        edge=Server(serve, config.web.port, tmp_path / "edge.log"),
    )
