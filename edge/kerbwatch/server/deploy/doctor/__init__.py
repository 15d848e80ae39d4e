"""Checks a live edge from the outside, and says what to fix."""

from collections.abc import Iterator
from pathlib import Path

from kerbwatch.core.config import load_config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.server.deploy.doctor.local import database_verdicts, settings_verdicts
from kerbwatch.server.deploy.doctor.servers import (
    broker_verdicts,
    listener_verdicts,
    service_verdicts,
    store_verdicts,
)
from kerbwatch.server.deploy.doctor.verdict import Verdict


def examine(config_path: Path) -> Iterator[Verdict]:
    try:
        config = load_config(config_path)
    except KerbwatchError as error:
        yield Verdict("configuration", "failure", str(error), "Correct the file.")
        return
    yield from settings_verdicts(config_path, config)
    yield from service_verdicts(config)
    yield from broker_verdicts(config)
    yield from listener_verdicts(config_path.resolve().parent)
    if config.influx:
        yield from store_verdicts(config.influx)
    yield from database_verdicts(config)
