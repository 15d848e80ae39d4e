import secrets
import time
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from kerbwatch.cli._calibrate_registry import (
    ByOption,
    advise_reprocessing,
    print_entries,
    technician,
)
from kerbwatch.cli._output import ConfigOption, JsonOption, note
from kerbwatch.cli._selection import chosen_stations
from kerbwatch.core.config import load_config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.records import Record
from kerbwatch.core.times import parse_time
from kerbwatch.models.calibration.entry import DEFAULT_VALID_S, Calibration
from kerbwatch.server.store.calibrations import add_calibration
from kerbwatch.server.store.database import open_database, transaction
from kerbwatch.server.store.reader import Period, Reader

if TYPE_CHECKING:
    from kerbwatch.station.colocation.result import Result


def _serial(result: "Result", given: str | None, record: Record, channel: str) -> str:
    """A table does not say which sensor it came from, so the technician must."""
    fitted = result.basis[0].serial if result.basis else None
    if given is None and fitted:
        return fitted
    present = record.serials.get(channel, "")
    if given is None:
        raise KerbwatchError(
            f"say which sensor was fitted; the one now on {channel} is --serial {present}"
            if present
            else f"{channel} reports no serial number, so a swapped sensor would inherit this."
            " Give it one in the station's settings, or accept that with --serial none"
        )
    serial = "" if given.lower() == "none" else given
    if serial != (present if fitted is None else fitted):
        whose = f"{channel} now has" if fitted is None else "the fitted sensor has"
        number = (present if fitted is None else fitted) or "none"
        raise KerbwatchError(f"{whose} the serial number {number}, not {given}")
    return serial


def apply(
    file: Annotated[Path, typer.Argument(help="What `calibrate fit --output` saved.")],
    config_path: ConfigOption,
    station: Annotated[str | None, typer.Option(help="The fit's own by default.")] = None,
    channel: Annotated[str | None, typer.Option(help="The fit's own by default.")] = None,
    serial: Annotated[
        str | None, typer.Option(help="The fitted sensor's serial number, or `none`.")
    ] = None,
    signal: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=SIGNAL", help="The station's name for one of the inputs."),
    ] = None,
    start: Annotated[
        str | None, typer.Option("--from", help="When it starts to hold; now by default.")
    ] = None,
    due: Annotated[
        str | None, typer.Option(help="When the next is due; 180 days after the test by default.")
    ] = None,
    by: ByOption = None,
    remark: Annotated[str, typer.Option("--note", help="For the list.")] = "",
    as_json: JsonOption = False,
) -> None:
    """Put a fitted calibration in force for one sensor. A running edge takes it up at once."""
    from kerbwatch.station.colocation.result import model_for, read_result
    from kerbwatch.station.colocation.sources import basis_of

    result = read_result(file)
    station, channel = station or result.station, channel or result.channel
    if not station or not channel:
        raise KerbwatchError(f"{file} was fitted on a table, so give --station and --channel")
    if result.channel not in (None, channel):
        raise KerbwatchError(f"{file} was fitted for {result.channel}, not {channel}")
    signals = dict(text.rpartition("=")[::2] for text in signal or ())
    now = int(time.time())
    config = load_config(config_path)
    with closing(open_database(config.data_dir)) as db:
        reader = Reader(db)
        chosen_stations(config, reader, [station])
        latest = reader.last_with(station, channel, Period())
        if latest is None:
            raise KerbwatchError(f"{station} has sent no {channel}")
        model = model_for(result, channel, latest.record, signals)
        entry = Calibration(
            id=secrets.token_hex(4),
            station=station,
            channel=channel,
            serial=_serial(result, serial, latest.record, channel),
            method=f"co-location, {result.kind}",
            by=technician(by),
            made=now,
            applies_from=parse_time(start) if start else now,
            due=parse_time(due) if due else parse_time(result.test_until) + DEFAULT_VALID_S,
            note=remark,
            model=model,
            basis=result.basis or basis_of(latest.record, channel, model.inputs),
            evidence={"fit": result.id, "source": result.source, "unit": result.unit}
            | {"test": msgspec.to_builtins(result.test)},
        )
        with transaction(db):
            entry = add_calibration(db, entry)
        print_entries([entry], as_json)
        if not all(basis.matches(latest.record) for basis in entry.basis):
            note(
                f"warning: it does not hold for {station} as it is now: a sensor has been swapped,"
                " or calibrated on the station, since the fit"
            )
        advise_reprocessing(config_path, entry, reader)
