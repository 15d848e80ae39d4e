import re
from contextlib import closing
from datetime import datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from kerbwatch.cli._output import JsonOption, note, print_json, print_table
from kerbwatch.cli._selection import chosen_stations
from kerbwatch.cli._table_options import with_table_options
from kerbwatch.core.config import load_config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import parse_duration, parse_time
from kerbwatch.files.tables import TableOptions
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.reader import Reader

if TYPE_CHECKING:
    from kerbwatch.station.colocation.result import Result

Kind = Literal["auto", "linear", "robust", "multilinear", "quadratic", "robust-quadratic"]
_STATION = "A station's stored signals"


def _names(text: str | None) -> list[str]:
    """A comma inside brackets, as in `T (°C, dry)`, belongs to the name."""
    names = (name.strip() for name in re.split(r",(?![^(\[]*[)\]])", text or ""))
    return list(dict.fromkeys(filter(None, names)))


def _moment(text: str | None, zone: tzinfo) -> float | None:
    """A time with no offset is read as the file's own times are."""
    if text is None:
        return None
    parse_time(text)
    moment = datetime.fromisoformat(text.strip())
    return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()


def _shift_s(text: str | None) -> int:
    if text is None:
        return 0
    return parse_duration(text.lstrip("+-")) * (-1 if text.startswith("-") else 1)


def _print(result: "Result") -> None:
    from kerbwatch.station.colocation import wording

    title = f"Fit {result.id}: {result.kind}, tested from {result.test_from}"
    print_table(wording.SCORE_HEADINGS, wording.score_rows(result), title)
    if result.epa_targets:
        print()
        print_table(["EPA target", "Test", "Target", "Verdict"], wording.verdict_rows(result))
    print(f"\nUncertainty: {wording.uncertainty_text(result)}")


@with_table_options
def fit(
    file: Annotated[Path, typer.Argument(help="The co-location, or the reference's export.")],
    table_options: TableOptions,
    reference: Annotated[str | None, typer.Option(help="The reference's column.")] = None,
    inputs: Annotated[str | None, typer.Option(help="The sensor's columns: COL,COL.")] = None,
    model: Annotated[Kind, typer.Option(help="`auto` chooses by cross-validation.")] = "auto",
    every: Annotated[str | None, typer.Option(help="Fit means over this span: 15min, 1h.")] = None,
    train_until: Annotated[
        str | None, typer.Option(help="Fit before this time and test after; by default at 70 %.")
    ] = None,
    test_until: Annotated[str | None, typer.Option(help="End the test here.")] = None,
    shift_reference: Annotated[
        str | None, typer.Option(help="Add this to the reference's times: 1h, -30min.")
    ] = None,
    output: Annotated[Path | None, typer.Option(help="Save the result, for `apply`.")] = None,
    certificate: Annotated[Path | None, typer.Option(help="Write an HTML certificate.")] = None,
    config_path: Annotated[
        Path | None,
        typer.Option("--config", help="The edge's configuration file.", rich_help_panel=_STATION),
    ] = None,
    station: Annotated[
        str | None, typer.Option(help="The station's name.", rich_help_panel=_STATION)
    ] = None,
    channel: Annotated[
        str | None, typer.Option(help="Such as no2_ppb.", rich_help_panel=_STATION)
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Fit a sensor to a reference analyser that ran beside it, and score it on later data."""
    from kerbwatch.station.colocation import fit as fitting
    from kerbwatch.station.colocation.result import result_of, write_result
    from kerbwatch.station.colocation.sources import from_one_table, from_station

    every_s, shift_s = parse_duration(every) if every else None, _shift_s(shift_reference)
    names = _names(inputs)
    if file.resolve() in [path.resolve() for path in (output, certificate) if path]:
        raise KerbwatchError(f"{file}: --output and --certificate must not overwrite the data")
    if config_path and station and channel:
        config = load_config(config_path)
        with closing(open_database(config.data_dir)) as db:
            reader = Reader(db)
            chosen_stations(config, reader, [station])
            source = from_station(file, table_options, reference, names, reader, station, channel)
    elif reference and names and not (config_path or station or channel):
        source = from_one_table(file, table_options, reference, names)
    else:
        raise KerbwatchError(
            "give --reference and --inputs for a file that holds both, or --config, --station and"
            " --channel for a station's stored signals"
        )
    for assumption in source.notes:
        note(f"note: {assumption}")
    times = (_moment(train_until, source.zone), _moment(test_until, source.zone))
    fitted = fitting.fit(source, fitting.Plan(model, every_s, *times, shift_s))
    result = result_of(fitted)
    if output:
        write_result(output, result)
    if certificate:
        from kerbwatch.station.colocation.certificate import write_certificate

        write_certificate(certificate, fitted, result)
    if as_json:
        print_json(result)
    else:
        _print(result)
    for warning in result.warnings:
        note(f"warning: {warning}")
