"""A calibration as a station keeps it, and as the registry then lists it."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from kerbwatch.models.calibration.entry import Calibration, Withdrawal

_Time = Annotated[int, Meta(ge=0, lt=2**37)]
_Text = Annotated[str, Meta(max_length=200)]


class Reading(Struct, frozen=True):
    """What the sensor read at one step, with the calibration that it had and with the new one."""

    step: Literal["zero", "span", "check"]
    applied: float
    as_found: float
    as_left: float


class _Withdrawn(Struct, frozen=True):
    at: _Time
    by: _Text
    reason: _Text


class StationEntry(Struct, frozen=True):
    id: Annotated[str, Meta(min_length=1, max_length=64)]
    channel: Annotated[str, Meta(pattern=r"^[a-z][a-z0-9_]{0,39}\Z")]
    serial: _Text
    gain: float
    offset: float
    by: _Text
    made: _Time
    due: _Time
    version: int = 0
    note: _Text = ""
    points: list[Reading] = []
    withdrawn: _Withdrawn | None = None

    def for_registry(self, station: str) -> Calibration:
        gone = self.withdrawn
        points = msgspec.to_builtins(self.points)
        return Calibration(
            id=self.id,
            station=station,
            channel=self.channel,
            serial=self.serial,
            version=self.version,
            method="sound calibrator" if self.channel.endswith("_db") else "zero-span",
            by=self.by,
            made=self.made,
            applies_from=self.made,
            due=self.due,
            note=self.note,
            evidence={"gain": self.gain, "offset": self.offset, "points": points},
            withdrawn=Withdrawal(gone.at, gone.by, gone.reason) if gone else None,
        )
