from typing import Annotated

import typer

from kerbwatch.cli._output import ConfigOption, JsonOption, new_app, print_json, print_table
from kerbwatch.cli._selection import open_stations
from kerbwatch.core.times import iso_time
from kerbwatch.server.store.stations import set_aside_entries

app = new_app()


@app.command()
def set_aside(
    config_path: ConfigOption,
    station: Annotated[str | None, typer.Option(help="Only this station.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="How many, newest first.")] = 100,
    as_json: JsonOption = False,
) -> None:
    """List the invalid records that were set aside, and why. --json adds what was sent."""
    with open_stations(config_path, [station] if station else None) as (_, reader, _):
        entries = set_aside_entries(reader.db, station, limit)
    if as_json:
        print_json(
            [
                each._asdict()
                | {
                    "received": iso_time(each.received),
                    "payload": each.payload.decode(errors="backslashreplace"),
                }
                for each in entries
            ]
        )
    else:
        print_table(
            ["Received", "Station", "Log", "Seq", "Reason"],
            [
                [iso_time(each.received), each.station, each.log, each.seq, each.reason]
                for each in entries
            ],
        )
