from pathlib import Path
from typing import Annotated, Literal

import msgspec
import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files import toml_files
from kerbwatch.files.toml_files import read_toml


class Station(msgspec.Struct):
    road_length_km: Annotated[float, msgspec.Meta(gt=0)] = 1.0
    side: Literal["left", "right"] | None = None
    fleet: dict[Literal["car", "bus"], dict[str, float]] = {}


class Broker(msgspec.Struct):
    host: str
    port: int = 1883

    def __post_init__(self):
        if not self.host:
            raise ValueError("host is empty")


class Config(msgspec.Struct):
    data_dir: Path = Path("data")
    mqtt: Broker | None = None
    spares: list[Broker] = []
    stations: dict[str, Station] = {}


GOOD = '# Straße\ndata_dir = "mätning"\n[stations.salam-1]\nroad_length_km = 2\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_reads_what_editors_save(tmp_path, encoding, newline):
    path = tmp_path / "k.toml"
    path.write_bytes(GOOD.replace("\n", newline).encode(encoding))
    assert read_toml(path, Config) == Config(Path("mätning"), stations={"salam-1": Station(2.0)})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[mqt]", "unknown key mqt; did you mean 'mqtt'?"),
        ("[mqtt]\nHOST = 'a'", "unknown key mqtt.HOST; did you mean 'host'?"),
        ("[mqtt]\nzzz = 1", "unknown key mqtt.zzz; choose from host, port"),
        ("[mqtt]\nport = 1", "mqtt: the key host is missing"),
        ("[mqtt]\nhost = ''", "mqtt: host is empty"),
        ("mqtt = 3", "mqtt: expected a table, got a whole number (3)"),
        ("data_dir = 3", "data_dir: expected text in quotes (3)"),
        (
            "[[spares]]\nhost = 'a'\n[[spares]]\nhost = 'b'\nport = '1'",
            "spares[2].port: expected a whole number, got text in quotes ('1')",
        ),
        (
            "[stations.a]\n[stations.b]\nroad_length_km = 0\n[stations.c]",
            "stations.b.road_length_km: expected a number > 0.0 (0)",
        ),
        (
            "[stations.a.fleet]\ncar = {lpg = 1}\n[stations.b.fleet]\nbus = {x = 1, lpg = true}",
            "stations.b.fleet.bus.lpg: expected a number, got true or false (True)",
        ),
        ("[stations.a.fleet.cars]", "unknown key stations.a.fleet.cars; did you mean 'car'?"),
        ("stations.a.side = 'rigt'", "stations.a.side: unknown value 'rigt'; did you mean 'right'"),
        ("stations.a.road_length_km = inf", "road_length_km: expected a finite number, got inf"),
        ("\ndata_dir = here\n", "(at line 2, column 12): data_dir = here"),
        ('data_dir = "C:\\Users"\n', "write a Windows path with / or in 'single quotes'"),
    ],
)
def test_a_mistake_is_named_with_file_key_and_cause(tmp_path, text, message):
    path = tmp_path / "k.toml"
    path.write_text(text)
    with pytest.raises(KerbwatchError) as caught:
        read_toml(path, Config)
    assert str(caught.value).startswith(f"{path}: ")
    assert message in str(caught.value)


def test_files_that_cannot_be_read(tmp_path, monkeypatch):
    path = tmp_path / "k.toml"
    with pytest.raises(KerbwatchError, match=r"k\.toml: No such file"):
        read_toml(path, Config)
    path.write_bytes(b"\n" + GOOD.encode("cp1252"))
    with pytest.raises(KerbwatchError, match="line 2 is not UTF-8"):
        read_toml(path, Config)
    monkeypatch.setattr(toml_files, "MAX_BYTES", 10)
    with pytest.raises(KerbwatchError, match="larger than the limit"):
        read_toml(path, Config)
