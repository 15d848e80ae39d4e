"""What the gas sensors and the microphone meet: the kerb, or else what a technician applies.

`kerbwatch_sim.gas_kit` writes the file that says which, and how worn each sensor is.
"""

import json

from simboard.clock import clock
from simboard.kerb import Kerb

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, BinaryIO

_LOOK_EVERY_US = 500_000
_DAY_US = 86_400_000_000


class Hood:
    """`air` is the kerb's, with the cylinder's gases in place of its own while gas flows."""

    def __init__(self, kerb: Kerb, file: "BinaryIO") -> None:
        self._kerb, self._file = kerb, file
        self._text = b""
        self._kit: dict[str, Any] = {}
        self._looked_us = 0
        self.air: dict[str, float] = {}
        self.calibrator_db: float | None = None
        self.on_change: list[Callable[[], None]] = []
        kerb.on_change.append(self._mix)

    def look(self) -> None:
        """Rereads the gas kit's file. Parts call this as they are read."""
        if clock.now_us - self._looked_us < _LOOK_EVERY_US:
            return
        self._looked_us = clock.now_us
        self._file.seek(0)
        text = self._file.read()
        if text != self._text:
            try:
                self._kit = json.loads(text)
            except ValueError:  # caught in mid-write
                return
            self._text = text
            self.calibrator_db = self._kit["calibrator_db"]
            self._mix()

    def wear(self, channel: str) -> tuple[float, float]:
        """The share of its sensitivity that a sensor has left, and its offset by now."""
        wear = self._kit["wear"].get(channel) if self._kit else None
        if not wear:
            return 1.0, 0.0
        days = (clock.now_us - wear["since_us"]) / _DAY_US
        return wear["sensitivity"], wear["offset"] + wear["drift_per_day"] * days

    def _mix(self) -> None:
        self.air = self._kerb.air
        cylinder = self._kit.get("cylinder")
        if cylinder is not None and self._kit["flows"]:
            zero_air = {name: 0.0 for name in self.air if name.endswith("_ppb")}
            self.air = self.air | zero_air | cylinder
        for action in self.on_change:
            action()
