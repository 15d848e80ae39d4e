"""One entry of the registry: a calibration of one sensor, made at the edge or on the station."""

from typing import Any, Literal

from msgspec import Struct

from kerbwatch.core.records import Record
from kerbwatch.models.calibration.model import Model

DAY_S = 86_400
DEFAULT_VALID_S = 180 * DAY_S


class Basis(Struct, frozen=True, forbid_unknown_fields=True):
    """A sensor as an edge calibration expects to find it in a record.

    `station_calibration` is "" for factory constants, and None where it does not matter.
    """

    channel: str
    serial: str
    station_calibration: str | None = None

    def matches(self, record: Record) -> bool:
        return record.serials.get(self.channel, "") == self.serial and (
            self.station_calibration in (None, record.calibrations.get(self.channel, ""))
        )


class Withdrawal(Struct, frozen=True):
    at: int
    by: str
    reason: str = ""


class Calibration(Struct, frozen=True, kw_only=True):
    """Times are Unix seconds. `serial` is "" for a sensor that reports none.

    An entry with no `model` is one that the station applies itself. The edge only keeps its
    history and due date, under the `id` that the station's records carry.
    """

    v: Literal[1] = 1
    id: str
    station: str
    channel: str
    serial: str
    version: int = 0  # counts per sensor; the registry sets it
    method: str
    by: str
    made: int
    applies_from: int
    due: int
    note: str = ""
    model: Model | None = None
    basis: tuple[Basis, ...] = ()
    evidence: dict[str, Any] = {}  # scores, or as-found and as-left errors
    withdrawn: Withdrawal | None = None

    @property
    def place(self) -> Literal["edge", "station"]:
        return "station" if self.model is None else "edge"


def channel_behind(signal: str) -> str:
    """The channel whose sensor gives a signal: `no2_we_mv` comes from that of `no2_ppb`."""
    return signal.partition("_")[0] + "_ppb" if signal.endswith("_mv") else signal
