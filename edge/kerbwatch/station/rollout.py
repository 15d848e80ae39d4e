"""Takes a release or settings to stations one by one, so a bad change reaches only the first."""

import base64
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.config_file import load_config
from kerbwatch.station.client import NoAnswerError, Progress, StationClient
from kerbwatch.station.credentials import Credentials
from kerbwatch.station.release import Release
from kerbwatch.station.serial_client import SerialClient

WAIT_S = 2700.0  # outlasts a trial with one-minute records
_PIECE_BYTES = 4096
_ASK_EVERY_S = 1.0


def update(
    client: StationClient,
    release: Release,
    wait_s: float = WAIT_S,
    progress: Progress = lambda _: None,
) -> str:
    """Sends a release and waits for its trial. Returns `updated` or `unchanged`, or raises."""
    if client.call("identify")["release"] == release.id:
        if client.call("health")["change"] != "on trial":
            return "unchanged"
    else:
        client.call("update_begin", release=release.id, timeout_s=120)
        size = sum(map(len, release.files.values()))
        progress(f"{client.name}: sending {release.version} ({size / 1024:.0f} KiB)")
        for path, content in release.files.items():
            for offset in range(0, len(content), _PIECE_BYTES):
                data = base64.b64encode(content[offset : offset + _PIECE_BYTES]).decode()
                client.call("update_write", path=path, offset=offset, data=data, timeout_s=120)
        client.call("update_finish", release=release.id, timeout_s=120)
    _await_trial(client, wait_s, progress)
    return "updated"


def configure(
    client: StationClient,
    changes: Mapping[str, Any],
    wait_s: float = WAIT_S,
    progress: Progress = lambda _: None,
) -> str:
    """Changes settings: objects merge name by name, None removes, anything else replaces."""
    if not client.call("configure", changes=changes)["changed"]:
        return "unchanged"
    _await_trial(client, wait_s, progress)
    return "changed"


def _await_trial(client: StationClient, wait_s: float, progress: Progress) -> None:
    progress(f"{client.name}: on trial; the station restarts, and must prove healthy")
    deadline = time.monotonic() + wait_s
    while time.monotonic() < deadline:
        with suppress(NoAnswerError):
            change = client.call("health", timeout_s=10)["change"]
            if change == "kept":
                return
            if change != "on trial":
                raise KerbwatchError(f"{client.name}: {change}")
        time.sleep(_ASK_EVERY_S)
    raise NoAnswerError(
        f"{client.name}: no verdict in {wait_s:g} s. It keeps the change or rolls back by itself; "
        "`change` in its status will say which"
    )


class Target(NamedTuple):
    name: str
    connect: Callable[[], StationClient]


class Outcome(NamedTuple):
    station: str
    result: str
    error: str | None = None


def find_targets(
    names: list[str] | None, every: bool, config_path: Path | None, port: str | None
) -> list[Target]:
    """Lists the named stations, or every one that is not retired, or the one on a USB port."""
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


def roll_out(targets: Sequence[Target], change: Callable[[StationClient], str]) -> list[Outcome]:
    """Changes each station in turn. Skips one that never answers, and stops at other failures."""
    outcomes: list[Outcome] = []
    for target in targets:
        reached = False
        try:
            with target.connect() as client:
                client.call("identify")
                reached = True
                outcomes.append(Outcome(target.name, change(client)))
        except KerbwatchError as error:
            silent = isinstance(error, NoAnswerError) and not reached
            outcomes.append(Outcome(target.name, "unreachable" if silent else "failed", str(error)))
            if not silent:
                break
    return outcomes + [Outcome(target.name, "not tried") for target in targets[len(outcomes) :]]
