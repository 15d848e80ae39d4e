"""What a scenario tells a simulated board: the truth at the kerb, frame by frame."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from kerbwatch.core.vehicles import Label


class Pass(NamedTuple):
    """A vehicle crossing the counter's line, `offset_s` into its frame."""

    offset_s: float
    direction: int
    label: Label
    speed_kmh: float | None
    length_m: float | None


@dataclass(frozen=True)
class Frame:
    """The kerb from `start` (Unix seconds) for `seconds`.

    `air` holds true values by channel name. A fitted sensor whose channel is missing gives no
    reading. `passes` is None while the counter cannot see. Between frames that do not touch,
    the station has no power.
    """

    start: int
    seconds: int
    air: Mapping[str, float]
    passes: tuple[Pass, ...] | None


@dataclass(frozen=True)
class World:
    """One station's run.

    `frames` are in time order and may be endless. `channels` says which sensors are fitted.
    With `instrument_readings` the values have been through an instrument already, so the
    simulated cells are warmed up and add no lag, noise or cross-sensitivity.
    """

    station: str
    frames: Iterable[Frame]
    channels: tuple[str, ...]
    has_counter: bool = True
    co_sensor: str = "b4"  # or "dgs"
    instrument_readings: bool = False
    record_seconds: int = 60
    site: Mapping[str, object] = field(default_factory=dict)  # the edge's [stations.NAME] table
