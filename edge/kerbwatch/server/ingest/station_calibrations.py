"""Enters in the registry the calibrations that a station tells of in its status."""

import logging
import sqlite3

import msgspec

from kerbwatch.models.calibration.entry import StationEntry
from kerbwatch.server.store.calibrations import add_calibration

logger = logging.getLogger(__name__)

_MAX_FOR_A_STATION = 5_000  # Every entry is read whenever the station's registry changes.
_STATIONS_OWN = "station = ? AND channel = ? AND id = ? AND json_extract(entry, '$.model') IS NULL"


def file_calibrations(db: sqlite3.Connection, station: str, told: object) -> None:
    """Within the caller's transaction. Stations repeat themselves, which changes nothing."""
    for item in told if isinstance(told, list) else [told]:
        try:
            entry = msgspec.convert(item, StationEntry).for_registry(station)
        except msgspec.ValidationError as error:
            logger.warning("%s: cannot read a calibration in its status: %s", station, error)
            continue
        key = (station, entry.channel, entry.id)
        if not db.execute(f"SELECT 1 FROM calibrations WHERE {_STATIONS_OWN}", key).fetchone():
            count = db.execute("SELECT count(*) FROM calibrations WHERE station = ?", (station,))
            if count.fetchone()[0] >= _MAX_FOR_A_STATION:
                logger.warning("%s: it has too many calibrations to enter %r", station, entry.id)
                continue
            add_calibration(db, entry)
        if entry.withdrawn:
            db.execute(
                f"UPDATE calibrations SET withdrawn = coalesce(withdrawn, ?) WHERE {_STATIONS_OWN}",
                (msgspec.json.encode(entry.withdrawn).decode(), *key),
            )


def station_applying(db: sqlite3.Connection, calibration_id: str) -> str | None:
    """The station that holds this calibration itself, and so must be asked to withdraw it."""
    query = (
        "SELECT station FROM calibrations WHERE id = ? AND json_extract(entry, '$.model') IS NULL"
    )
    row = db.execute(query, (calibration_id,)).fetchone()
    return row[0] if row else None
