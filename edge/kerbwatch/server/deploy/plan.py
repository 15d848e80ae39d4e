"""The choices that `kerbwatch init` was given, kept so that a later run need not repeat them."""

import re
from ipaddress import ip_address
from pathlib import Path
from typing import Literal

from kerbwatch.core.config import Port, Section, is_loopback
from kerbwatch.files.toml_files import read_toml

PLAN_NAME = "deployment.toml"
AUTHORITY_CERTIFICATE = "ca.crt"
_HOST_NAME = re.compile(r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?", re.IGNORECASE | re.ASCII)


class Plan(Section, frozen=True):
    """`host` is what stations call the broker, and `listen` the address that it binds."""

    user: str
    version: Literal[1] = 1
    host: str = "localhost"
    listen: str | None = None
    station_port: Port = 8883

    def __post_init__(self) -> None:
        if not _HOST_NAME.fullmatch(self.host):
            raise ValueError(f"{self.host!r} is not a host name or an IPv4 address")
        if self.listen:
            ip_address(self.listen)

    @property
    def bound_address(self) -> str | None:
        """None stands for every address."""
        return self.listen or ("127.0.0.1" if is_loopback(self.host) else None)


def saved_plan(folder: Path) -> Plan | None:
    path = folder / PLAN_NAME
    return read_toml(path, Plan) if path.exists() else None
