"""Reads the edge's configuration file."""

from pathlib import Path
from typing import TypeVar

from msgspec import Struct, structs

from kerbwatch.core.config import Config, Section
from kerbwatch.files.toml_files import read_toml

_S = TypeVar("_S", bound=Struct)


def load_config(path: Path) -> Config:
    """Paths in the file count from the file's folder; in the result they are absolute."""
    config = read_toml(path, Config)
    folder = path.resolve().parent

    def locate(name: str) -> str:
        return str(folder / Path(name).expanduser())

    def locate_files(section: _S) -> _S:
        located = {
            key: locate(value)
            for key, value in structs.asdict(section).items()
            if isinstance(value, str) and _names_a_file(key, value, folder)
        }
        return structs.replace(section, **located)

    changes: dict[str, object] = {
        key: locate_files(value)
        for key, value in structs.asdict(config).items()
        if isinstance(value, Section)
    }
    stations = {name: locate_files(site) for name, site in config.stations.items()}
    return structs.replace(config, data_dir=locate(config.data_dir), stations=stations, **changes)


def _names_a_file(key: str, value: str, folder: Path) -> bool:
    if key in ("factors", "standard"):  # or a built-in one
        return value.endswith(".toml") or (folder / value).is_file()
    return key.endswith("_file")
