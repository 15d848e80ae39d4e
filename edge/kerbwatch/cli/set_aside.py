from contextlib import closing
from typing import Annotated

import typer

from kerbwatch.cli._output import ConfigOption, JsonOption, new_app, print_json, print_table
from kerbwatch.cli._selection import chosen_stations
from kerbwatch.core.config import load_config
from kerbwatch.core.times import iso_time
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.reader import Reader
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
    config = load_config(config_path)
    with closing(open_database(config.data_dir)) as db:
        if station:
            chosen_stations(config, Reader(db), [station])
        entries = set_aside_entries(db, station, limit)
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
