"""Checks of what is on this machine's disk."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from kerbwatch.core.config import Config, is_loopback
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.server.deploy.backup import last_backup_time
from kerbwatch.server.deploy.doctor.verdict import Verdict
from kerbwatch.server.deploy.plan import saved_plan
from kerbwatch.server.service import checked_processors
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.stations import StationAccount, station_accounts

_STATION_DAY_BYTES = 800_000
_MIN_FREE_BYTES = 200_000_000
_MIN_FREE_DAYS = 30
_OLDEST_BACKUP_DAYS = 2
_SILENT_S = 2 * 3600  # twice the longest record


def settings_verdicts(path: Path, config: Config) -> Iterator[Verdict]:
    try:
        checked_processors(config, path)
        yield Verdict("configuration", "ok", f"{len(config.stations)} stations listed")
    except KerbwatchError as error:
        yield Verdict("configuration", "failure", str(error), "Correct the file.")
    if os.name == "posix" and path.stat().st_mode & 0o007 and _holds_secrets(config):
        found = f"{path} holds secrets, and every user may read it"
        yield Verdict("secrets", "warning", found, f"chmod 600 {path}")
    if not is_loopback(config.web.host) and not config.web.cert_file:
        fix = "Set [web] cert_file and key_file, or put a TLS proxy in front."
        yield Verdict("secrets", "warning", "the page takes passwords without TLS", fix)
    if config.mqtt is None:
        fix = "For production, use Mosquitto: `kerbwatch init` sets it up."
        yield Verdict("broker", "warning", "the embedded broker is slow and has no TLS", fix)
    elif not (is_loopback(config.mqtt.host) or config.mqtt.tls or config.mqtt.ca_file):
        found = "the edge reaches the broker without TLS"
        yield Verdict("broker", "warning", found, "Set [mqtt] tls or ca_file.")
    plan = saved_plan(path.parent)
    if plan and plan.user == "root":
        fix = "useradd --system kerbwatch; then run `kerbwatch init --user kerbwatch` again."
        yield Verdict("account", "warning", "the services run as root", fix)


def _holds_secrets(config: Config) -> bool:
    secret_keys = ("password", "edge_password", "token", "tokens", "users", "webhooks")
    sections = (config.mqtt, config.broker, config.influx, config.web, config.alerts)
    return any(getattr(section, key, None) for section in sections for key in secret_keys)


def database_verdicts(config: Config) -> Iterator[Verdict]:
    data_dir = Path(config.data_dir)
    try:
        with closing(open_database(data_dir)) as db:
            accounts = station_accounts(db)
    except KerbwatchError as error:
        fix = "Start the edge, or bring a backup back with `kerbwatch restore`."
        yield Verdict("database", "failure", str(error), fix)
        return
    records = sum(account.records for account in accounts)
    yield Verdict("database", "ok", f"{records:,} records from {len(accounts)} stations")
    yield disk_verdict(shutil.disk_usage(data_dir).free, len(accounts))
    yield _backup_verdict(last_backup_time(data_dir))
    yield from _station_verdicts(config, accounts)


def disk_verdict(free_bytes: int, stations: int) -> Verdict:
    days = free_bytes // (_STATION_DAY_BYTES * max(stations, 1))
    found = f"{free_bytes / 1e9:.1f} GB free, enough for about {days:,} days"
    fix = "Make room, or set retention_days. Stations keep their records meanwhile."
    if free_bytes < _MIN_FREE_BYTES:
        return Verdict("disk", "failure", found, fix)
    if days < _MIN_FREE_DAYS:
        return Verdict("disk", "warning", found, fix)
    return Verdict("disk", "ok", found)


def _backup_verdict(backed_up_at: float | None) -> Verdict:
    fix = "Run `kerbwatch backup` every night; the units of `kerbwatch init` have a timer."
    if backed_up_at is None:
        return Verdict("backup", "warning", "none has been made", fix)
    days = (time.time() - backed_up_at) / 86_400
    found = f"the last is {days:.1f} days old"
    if days > _OLDEST_BACKUP_DAYS:
        return Verdict("backup", "warning", found, fix)
    return Verdict("backup", "ok", found)


def _station_verdicts(config: Config, accounts: list[StationAccount]) -> Iterator[Verdict]:
    everyone = {name: StationAccount(name) for name in config.stations}
    everyone.update((account.name, account) for account in accounts)
    active = [each for each in everyone.values() if not config.site(each.name).retired]
    silent_since = time.time() - _SILENT_S
    troubles = {
        ("never heard from", "Run `kerbwatch station status` at the station."): [
            each for each in active if each.last_seen is None
        ],
        ("silent for hours", "Check its power and network. It keeps 30 days of records."): [
            each for each in active if each.last_seen and each.last_seen < silent_since
        ],
        ("not listed", "Add [stations.NAME] with its time zone and road."): [
            each for each in active if each.name not in config.stations
        ],
        ("records set aside", "`kerbwatch set-aside` says why."): [
            each for each in active if each.set_aside
        ],
        ("records missing", "Its log overflowed, or another database has them."): [
            each for each in active if each.missing
        ],
        ("undated records", "Check the battery of its clock."): [
            each for each in active if each.undated
        ],
    }
    for (what, fix), found in troubles.items():
        if found:
            more = f" and {len(found) - 5} more" if len(found) > 5 else ""
            names = ", ".join(each.name for each in found[:5])
            yield Verdict("stations", "warning", f"{what}: {names}{more}", fix)
    if active and not any(troubles.values()):
        yield Verdict("stations", "ok", f"all {len(active)} report")
