"""The registry of calibrations. Functions that write run inside the caller's transaction."""

import sqlite3

import msgspec
from msgspec import structs

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.calibration.entry import Calibration, Withdrawal
from kerbwatch.models.calibration.state import SensorState, sensor_states_of
from kerbwatch.models.intervals.model import Interval

_decode_entry = msgspec.json.Decoder(Calibration).decode


def _select(db: sqlite3.Connection, condition: str, *parameters: str) -> list[Calibration]:
    rows = db.execute(
        "SELECT json_set(entry, '$.withdrawn', json(withdrawn)) FROM calibrations"
        f" WHERE {condition} ORDER BY station, channel, rowid",
        parameters,
    )
    return [_decode_entry(entry) for (entry,) in rows]


def calibrations(db: sqlite3.Connection, station: str) -> list[Calibration]:
    """Withdrawn ones too; by channel, then in the order in which they were added."""
    return _select(db, "station = ?", station)


def registry_revision(db: sqlite3.Connection, station: str) -> int:
    """Grows with every change to the station's entries."""
    query = "SELECT count(*) + count(withdrawn) FROM calibrations WHERE station = ?"
    return int(db.execute(query, (station,)).fetchone()[0])


def add_calibration(db: sqlite3.Connection, entry: Calibration) -> Calibration:
    """Returns it with its version. An id that the channel already has changes nothing."""
    versions = [0]
    for other in _select(db, "channel = ?", entry.channel):
        if (other.station, other.id) == (entry.station, entry.id):
            return other
        if other.serial == entry.serial and (entry.serial or other.station == entry.station):
            versions.append(other.version)
    entry = structs.replace(entry, version=max(versions) + 1, withdrawn=None)
    db.execute(
        "INSERT INTO calibrations (station, channel, id, entry) VALUES (?, ?, ?, ?)",
        (entry.station, entry.channel, entry.id, msgspec.json.encode(entry).decode()),
    )
    return entry


def withdraw_calibration(
    db: sqlite3.Connection, calibration_id: str, withdrawal: Withdrawal
) -> Calibration:
    """Afterwards it holds for no time at all, but stays in the list."""
    found = _select(db, "id = ?", calibration_id)
    if not found:
        raise KerbwatchError(
            f"no calibration has the id {calibration_id!r}; see `kerbwatch calibrate list`"
        )
    entry = next((each for each in found if each.place == "edge"), None)
    if entry is None:
        raise KerbwatchError(
            f"{calibration_id} is applied by the station itself, so the edge cannot withdraw it;"
            " calibrate the sensor again"
        )
    if entry.withdrawn:
        raise KerbwatchError(f"{calibration_id} is already withdrawn")
    db.execute(
        "UPDATE calibrations SET withdrawn = ? WHERE station = ? AND channel = ? AND id = ?",
        (msgspec.json.encode(withdrawal).decode(), entry.station, entry.channel, entry.id),
    )
    return structs.replace(entry, withdrawn=withdrawal)


def sensor_states(db: sqlite3.Connection, latest: Interval, now: int) -> list[SensorState]:
    """Of the sensors in a station's newest interval. Costs one indexed query."""
    return sensor_states_of(latest.record, latest.flags, calibrations(db, latest.station), now)
