"""Adds what another database holds of a station to this one, while the edge goes on serving."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

from kerbwatch.core.config import Config
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.records import Invalid, Valid, decode_record
from kerbwatch.models.intervals.processor import Processor, Processors
from kerbwatch.server.deploy.backup import working_copy
from kerbwatch.server.store.codec import Codec
from kerbwatch.server.store.database import open_database, transaction
from kerbwatch.server.store.reader import Reader
from kerbwatch.server.store.writer import Writer

_PAGE_RECORDS = 500
# SQLite's waiting writers poll, so ingest only gets its turn if the lock is left for a while.
_PAUSE_S = 0.02
_LOGS = "SELECT logs.id, logs.name FROM logs JOIN stations ON stations.id = station_id"


def merge_stations(backup: Path, config: Config, stations: list[str] | None) -> dict[str, int]:
    """Returns how many records were new, by station. Safe to repeat, and so to interrupt."""
    processors = Processors(config.stations)
    with (
        working_copy(backup, Path(config.data_dir)) as scratch,
        closing(open_database(scratch)) as source,
        closing(open_database(config.data_dir, create=True)) as target,
    ):
        held = Reader(source).station_names()
        for name in stations or ():
            if name not in held:
                raise KerbwatchError(f"{backup} holds no station called {name!r}")
        return {name: _merge(source, target, name, processors[name]) for name in stations or held}


def _merge(
    source: sqlite3.Connection, target: sqlite3.Connection, station: str, processor: Processor
) -> int:
    writer, codec, added = Writer(target), Codec(), 0
    with transaction(target):  # first, since they apply to the records
        target.executemany(
            "INSERT INTO calibrations (station, channel, id, entry, withdrawn)"
            " VALUES (?, ?, ?, ?, ?)"
            " ON CONFLICT DO UPDATE SET withdrawn = coalesce(withdrawn, excluded.withdrawn)",
            source.execute(
                "SELECT station, channel, id, entry, withdrawn FROM calibrations"
                " WHERE station = ? ORDER BY rowid",
                (station,),
            ),
        )
        station_id = writer.station_id(station, None)
        provenance = (writer.provenance_id(processor.provenance), processor.provenance)
    for log_id, name in source.execute(f"{_LOGS} WHERE stations.name = ?", (station,)).fetchall():
        with transaction(target):
            log = writer.open_log(station_id, name)
            for *invalid, received in source.execute(
                "SELECT seq, reason, payload, received FROM set_aside WHERE log_id = ?", (log_id,)
            ):
                writer.set_aside(station_id, log, Invalid(*invalid), received)
            writer.close_log(log, oldest=0)
        rows = source.execute(
            "SELECT sent, received FROM records WHERE log_id = ? ORDER BY seq", (log_id,)
        )
        while page := rows.fetchmany(_PAGE_RECORDS):
            with transaction(target):
                log = writer.open_log(station_id, name)
                for sent, received in page:
                    payload = codec.decompress(sent)
                    valid = Valid(decode_record(payload), payload)
                    added += writer.add_record(log, valid, processor.derive, provenance, received)
                writer.close_log(log, oldest=0)
            time.sleep(_PAUSE_S)
    return added
