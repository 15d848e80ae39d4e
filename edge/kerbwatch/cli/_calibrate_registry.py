import getpass
import shlex
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from kerbwatch.cli._calibrate_link import MaybeConfig, Port, connect
from kerbwatch.cli._output import ConfigOption, JsonOption, note, print_json, print_table
from kerbwatch.cli._selection import StationsOption, chosen_stations
from kerbwatch.core.config import load_config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import iso_time
from kerbwatch.models.calibration.entry import Calibration, StationEntry, Withdrawal
from kerbwatch.server.ingest.station_calibrations import file_calibrations, station_applying
from kerbwatch.server.store.calibrations import calibrations, sensor_states, withdraw_calibration
from kerbwatch.server.store.database import open_database, transaction
from kerbwatch.server.store.reader import Reader
from kerbwatch.station.client import StationClient

ByOption = Annotated[str | None, typer.Option(help="Who answers for it; your login by default.")]


def technician(by: str | None) -> str:
    try:
        return by or getpass.getuser()
    except (OSError, KeyError):
        raise KerbwatchError("say who you are with --by NAME") from None


def _day(unix_s: int | None) -> str | None:
    return None if unix_s is None else iso_time(unix_s)[:10]


def _document(item: object) -> dict[str, Any]:
    """With times as ISO 8601."""
    document: dict[str, Any] = msgspec.to_builtins(item)
    for part in (document, document.get("withdrawn") or {}):
        for key in part.keys() & {"made", "applies_from", "due", "at"}:
            part[key] = None if part[key] is None else iso_time(part[key])
    return document


def print_entries(entries: Sequence[Calibration], as_json: bool) -> None:
    if as_json:
        print_json({"calibrations": [_document(each) | {"place": each.place} for each in entries]})
        return
    rows = []
    for each in entries:
        remarks = [each.note]
        if gone := each.withdrawn:
            remarks = [f"WITHDRAWN {_day(gone.at)} by {gone.by}", gone.reason, each.note]
        sensor = (each.id, each.station, each.channel, each.serial or None, each.version)
        history = (f"{each.method} ({each.place})", each.by, _day(each.made))
        period = (iso_time(each.applies_from), _day(each.due))
        rows.append((*sensor, *history, *period, "; ".join(filter(None, remarks))))
    sensor_headings = ["Id", "Station", "Channel", "Serial", "Version"]
    print_table([*sensor_headings, "How", "By", "Made", "Applies from", "Due", "Note"], rows)


def advise_reprocessing(config_path: Path, entry: Calibration, reader: Reader) -> None:
    latest = reader.latest(entry.station)
    if latest and (latest.start or 0) >= entry.applies_from:
        words = ["--config", str(config_path), "--station", entry.station]
        command = shlex.join([*words, "--from", iso_time(entry.applies_from)])
        note(f"Stored records keep their values until you run: kerbwatch reprocess {command}")


def _one_way(config_path: Path | None, port: str | None) -> None:
    if bool(config_path) == bool(port):
        raise KerbwatchError("give either --config, or --port for a station on a USB cable")


def _as_entries(client: StationClient, told: list[object]) -> list[Calibration]:
    name = client.call("identify")["station"]
    return [each.for_registry(name) for each in msgspec.convert(told, list[StationEntry])]


def _withdraw_on_station(client: StationClient, name: str, withdrawal: Withdrawal) -> object:
    who = {"by": withdrawal.by, "reason": withdrawal.reason, "unix_s": withdrawal.at}
    told = client.call("calibration_withdraw", timeout_s=30, id=name, **who)
    note("The one before it holds from now on. Records that were made with it keep their values.")
    return told


def list_calibrations(
    config_path: MaybeConfig = None,
    port: Port = None,
    stations: StationsOption = None,
    serial: Annotated[str | None, typer.Option(help="Only the sensor with this number.")] = None,
    as_json: JsonOption = False,
) -> None:
    """List every calibration, withdrawn ones too."""
    _one_way(config_path, port)
    if config_path:
        config = load_config(config_path)
        with closing(open_database(config.data_dir)) as db:
            names = chosen_stations(config, Reader(db), stations)
            entries = [entry for name in names for entry in calibrations(db, name)]
    else:
        with connect(port, None, None) as client:
            entries = _as_entries(client, client.call("calibrations"))
    print_entries([entry for entry in entries if serial in (None, entry.serial)], as_json)


def withdraw(
    calibration_id: Annotated[str, typer.Argument(metavar="ID", help="As `list` shows it.")],
    config_path: MaybeConfig = None,
    port: Port = None,
    reason: Annotated[str, typer.Option(help="Why, for the list.")] = "",
    by: ByOption = None,
    as_json: JsonOption = False,
) -> None:
    """Take a calibration out of force. The one before it holds again."""
    _one_way(config_path, port)
    withdrawal = Withdrawal(int(time.time()), technician(by), reason)
    if not config_path:
        with connect(port, None, None) as client:
            told = _withdraw_on_station(client, calibration_id, withdrawal)
            print_entries(_as_entries(client, [told]), as_json)
        return
    with closing(open_database(load_config(config_path).data_dir)) as db:
        if station := station_applying(db, calibration_id):
            with connect(None, config_path, station) as client:
                told = _withdraw_on_station(client, calibration_id, withdrawal)
            with transaction(db):
                file_calibrations(db, station, told)
            print_entries([e for e in calibrations(db, station) if e.id == calibration_id], as_json)
            return
        with transaction(db):
            entry = withdraw_calibration(db, calibration_id, withdrawal)
        print_entries([entry], as_json)
        advise_reprocessing(config_path, entry, Reader(db))


def status(
    config_path: ConfigOption, stations: StationsOption = None, as_json: JsonOption = False
) -> None:
    """Show each sensor's calibration, and which sensors need a visit."""
    config = load_config(config_path)
    with closing(open_database(config.data_dir)) as db:
        reader = Reader(db)
        states = [
            (name, state)
            for name in chosen_stations(config, reader, stations)
            if (latest := reader.latest(name))
            for state in sensor_states(db, latest, int(time.time()))
        ]
    if as_json:
        print_json({"sensors": [{"station": name, **_document(state)} for name, state in states]})
        return
    rows = []
    for name, each in sorted(states, key=lambda pair: not pair[1].visit):
        visit = "; ".join(reason.text for reason in each.visit) or None
        calibration = (each.calibration_id or "factory constants", each.version, _day(each.due))
        rows.append((name, each.channel, each.serial or None, *calibration, visit))
    headings = ["Station", "Channel", "Serial", "Calibration", "Version", "Due", "Needs a visit"]
    print_table(headings, rows)
