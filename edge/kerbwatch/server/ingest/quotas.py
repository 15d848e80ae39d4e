"""Bounds what a faulty station can add to the database: logs, names and invalid records."""

import sqlite3

from kerbwatch.core.averaging import DAY_S
from kerbwatch.core.flags import FLAGS
from kerbwatch.core.quantities import CHANNELS
from kerbwatch.core.records import Invalid, Message, Record
from kerbwatch.server.ingest.rate_limits import TokenBucket
from kerbwatch.server.store.stations import add_own_names, own_names

MAX_NEW_LOGS_A_DAY = 100
_MAX_OWN_NAMES_A_YEAR = 128
MAX_SET_ASIDE_BYTES_A_DAY = 16 << 20
_SET_ASIDE_ROW_BYTES = 250  # besides its payload: the reason and the indexes
_BUILT_IN_NAMES = frozenset({*CHANNELS, *FLAGS, "time", "vehicles"})


def _names(record: Record) -> set[str]:
    """Those that become sums in the roll-ups, charts on the page and time series."""
    return {*record.values, *record.flags}.union(*record.flags.values())


class Quotas:
    """Works inside the caller's transaction, and is of no use once that has been rolled back."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._new_logs = TokenBucket(MAX_NEW_LOGS_A_DAY, MAX_NEW_LOGS_A_DAY / DAY_S)
        self._set_aside = TokenBucket(MAX_SET_ASIDE_BYTES_A_DAY, MAX_SET_ASIDE_BYTES_A_DAY / DAY_S)
        self._own_names: dict[int, dict[str, int]] = {}

    def may_begin_log(self, station: str, now: int) -> bool:
        return self._new_logs.spend(station, 1, now)

    def may_set_aside(self, station: str, invalid: Invalid, now: int) -> bool:
        return self._set_aside.spend(station, len(invalid.payload) + _SET_ASIDE_ROW_BYTES, now)

    def screen_names(self, station_id: int, message: Message, now: int) -> None:
        """Moves each record that would bring in too many names to the invalid ones."""
        names: set[str] = set()
        for record, _ in message.valid:
            names.update(record.values)
            if record.flags:
                names.update(record.flags, *record.flags.values())
        if names <= _BUILT_IN_NAMES:
            return
        if station_id not in self._own_names:
            self._own_names[station_id] = own_names(self._db, station_id)
        known = self._own_names[station_id]
        if names - _BUILT_IN_NAMES <= known.keys():
            return
        recent = sum(first_seen > now - 365 * DAY_S for first_seen in known.values())
        arrived, message.valid[:] = message.valid[:], []
        for valid in arrived:
            new = _names(valid.record) - _BUILT_IN_NAMES - known.keys()
            if new and recent + len(new) > _MAX_OWN_NAMES_A_YEAR:
                reason = (
                    f"`{min(new)}` is a new name, and a station may bring in"
                    f" {_MAX_OWN_NAMES_A_YEAR} channels and flags of its own in a year"
                )
                message.invalid.append(Invalid(valid.record.seq, reason, valid.payload))
                continue
            add_own_names(self._db, station_id, new, now)
            known |= dict.fromkeys(new, now)
            recent += len(new)
            message.valid.append(valid)
