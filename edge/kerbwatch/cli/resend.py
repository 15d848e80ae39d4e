import time
from collections.abc import Sequence
from contextlib import closing
from itertools import islice
from typing import TYPE_CHECKING

from kerbwatch.cli._output import ConfigOption, JsonOption, new_app, note, print_json, print_table
from kerbwatch.cli._selection import (
    FromOption,
    StationsOption,
    UntilOption,
    chosen_period,
    chosen_stations,
)
from kerbwatch.core.config import load_config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.intervals.model import Interval
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.forwarding import note_refusals
from kerbwatch.server.store.reader import Reader

if TYPE_CHECKING:
    from kerbwatch.server.influx.sender import Sender

app = new_app()


def _send_patiently(sender: "Sender", batch: Sequence[Interval]) -> dict[int, str]:
    from kerbwatch.server.influx.sender import StoreUnavailableError

    while True:
        try:
            return sender.send(batch)
        except StoreUnavailableError as error:
            if not error.retry_after_s:
                raise
            note(f"{error}; waiting {error.retry_after_s} s")
            time.sleep(error.retry_after_s)


@app.command()
def resend(
    config_path: ConfigOption,
    stations: StationsOption = None,
    start: FromOption = None,
    until: UntilOption = None,
    as_json: JsonOption = False,
) -> None:
    """Send a stored period to the time-series store again. The edge may keep running."""
    from kerbwatch.server.influx.sender import BATCH_RECORDS, Sender

    period = chosen_period(start, until)
    config = load_config(config_path)
    if config.influx is None:
        raise KerbwatchError(f"{config_path}: there is no [influx] table to send to")
    sent = refused = 0
    with closing(open_database(config.data_dir)) as db, closing(Sender(config.influx)) as sender:
        reader = Reader(db)
        for name in chosen_stations(config, reader, stations):
            intervals = reader.intervals(name, period)
            while batch := list(islice(intervals, BATCH_RECORDS)):
                refusals = _send_patiently(sender, batch)
                note_refusals(db, [interval.id for interval in batch], refusals)
                sent += len(batch) - len(refusals)
                refused += len(refusals)
    if as_json:
        print_json({"sent": sent, "refused": refused})
    else:
        print_table(["Records sent", "Refused"], [[sent, refused]])
    if refused:
        raise KerbwatchError(f"the store refused points of {refused:,} records")
