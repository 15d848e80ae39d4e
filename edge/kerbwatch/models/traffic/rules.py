"""The class and state thresholds of `rules.toml`."""

import tomllib
from importlib.resources import files

from msgspec import Struct

_RULES = tomllib.loads((files(__package__) / "rules.toml").read_text(encoding="utf-8"))
_LENGTHS_M: dict[str, float] = _RULES["class_lengths_m"]
STATE_RULES: dict[str, float] = _RULES["states"]


class ClassLengths(Struct, frozen=True, forbid_unknown_fields=True):
    """The length in metres from which each class begins."""

    van: float = _LENGTHS_M["van"]
    rigid_truck: float = _LENGTHS_M["rigid_truck"]
    articulated_truck: float = _LENGTHS_M["articulated_truck"]

    def __post_init__(self) -> None:
        if not 0 < self.van <= self.rigid_truck <= self.articulated_truck:
            raise ValueError("the lengths must rise from van to rigid_truck to articulated_truck")
