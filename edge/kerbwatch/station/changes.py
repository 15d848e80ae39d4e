"""Changes to a running station. Each goes on trial there, and is then kept or rolled back."""

import base64
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.station.client import NoAnswerError, StationClient
from kerbwatch.station.release import Release

WAIT_S = 2700.0  # outlasts a trial with one-minute records
_PIECE_BYTES = 4096
_ASK_EVERY_S = 1.0

Progress = Callable[[str], None]


def update(
    client: StationClient,
    release: Release,
    wait_s: float = WAIT_S,
    progress: Progress = lambda _: None,
) -> str:
    """Returns `updated` or `unchanged`, and raises on anything else."""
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
    await_verdict(client, wait_s, progress)
    return "updated"


def configure(
    client: StationClient,
    changes: Mapping[str, Any],
    wait_s: float = WAIT_S,
    progress: Progress = lambda _: None,
) -> str:
    """Objects merge name by name, None removes a name, and any other value replaces."""
    if not client.call("configure", changes=changes)["changed"]:
        return "unchanged"
    await_verdict(client, wait_s, progress)
    return "changed"


def await_verdict(client: StationClient, wait_s: float, progress: Progress) -> None:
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
