"""A technician's cylinders and sound calibrator, for a simulated station. It also wears sensors."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kerbwatch.core.errors import KerbwatchError
from kerbwatch_sim._folder import Folder

_FILE_BYTES = 2048  # always rewritten whole by one call, since the board holds it open
_UNUSED: dict[str, Any] = {
    "v": 1,
    "cylinder": None,
    "flows": True,
    "calibrator_db": None,
    "wear": {},
}


class GasKit:
    """Acts on the station in `folder`, running or not. What it does outlasts power cuts."""

    def __init__(self, folder: Path | str) -> None:
        self._folder = Folder(Path(folder))
        if not self._folder.flash.exists():
            raise KerbwatchError(f"{folder}: no simulated station has been started there")

    def apply(self, cylinder: Mapping[str, float], flows: bool = True) -> None:
        """Applies gases by channel, in clean air: `{}` is zero air. No flow changes nothing."""
        for name, amount in cylinder.items():
            if not name.endswith(("_ppb", "_percent")) or not 0 <= amount < math.inf:
                raise KerbwatchError(f"{name}={amount:g} is no gas: write it like no2_ppb=400")
        self._change(cylinder=dict(cylinder), flows=flows)

    def sound(self, level_db: float = 94) -> None:
        """Puts a 1 kHz calibrator on the microphone."""
        if not 0 <= level_db <= 140:
            raise KerbwatchError(f"a calibrator gives 0 to 140 dB, not {level_db:g}")
        self._change(calibrator_db=level_db)

    def remove(self) -> None:
        self._change(cylinder=None, calibrator_db=None)

    def wear(
        self, channel: str, offset: float = 0, sensitivity: float = 1, drift_per_day: float = 0
    ) -> None:
        """Ages a sensor. Amounts are in the channel's unit, and a sensitivity of 0 is dead."""
        if not (sensitivity >= 0 and math.isfinite(offset + sensitivity + drift_per_day)):
            raise KerbwatchError("wear takes finite numbers, and a sensitivity of 0 or more")
        wear = {
            "offset": offset,
            "sensitivity": sensitivity,
            "drift_per_day": drift_per_day,
            "since_us": self._folder.read_state().time_us,
        }
        if drift_per_day and not wear["since_us"]:
            raise KerbwatchError("drift counts from now, so the station must have run first")
        self._change(wear=self._read()["wear"] | {channel: wear})

    def _read(self) -> dict[str, Any]:
        try:
            return _UNUSED | dict(json.loads(self._folder.gas_kit.read_bytes()))
        except (FileNotFoundError, ValueError):
            return _UNUSED

    def _change(self, **changes: object) -> None:
        text = json.dumps(self._read() | changes).ljust(_FILE_BYTES)
        self._folder.gas_kit.touch()
        with self._folder.gas_kit.open("r+b", buffering=0) as file:
            file.write(text.encode())
            file.truncate()
