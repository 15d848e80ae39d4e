"""A fitted correction, as numbers that JSON can hold."""

from collections.abc import Sequence
from itertools import combinations_with_replacement, starmap
from operator import mul, sub

from msgspec import Struct

Vector = tuple[float, ...]


class Refinement(Struct, frozen=True, forbid_unknown_fields=True):
    """An addition to the straight line that fades where the signals are unlike those fitted.

    It is `offset`, plus `slopes` times the signals' deviations from `centres`, plus `products`
    times those deviations' pairwise products, in the order (0, 0), (0, 1) … (1, 1) … It is divided
    by the sum of `distance` times the same products, wherever that is over 1.
    """

    centres: Vector
    offset: float
    slopes: Vector
    products: Vector
    distance: Vector

    def value(self, signals: Sequence[float]) -> float:
        deviations = list(map(sub, signals, self.centres))
        pairs = list(starmap(mul, combinations_with_replacement(deviations, 2)))
        value: float = sum(map(mul, self.slopes, deviations), self.offset)
        value += sum(map(mul, self.products, pairs))
        distance: float = sum(map(mul, self.distance, pairs))
        return value / distance if distance > 1 else value


class Model(Struct, frozen=True, forbid_unknown_fields=True):
    """The ranges are the lowest and highest of each input, and of the reference, in the fit."""

    inputs: tuple[str, ...]
    intercept: float
    slopes: Vector
    input_ranges: tuple[tuple[float, float], ...]
    value_range: tuple[float, float]
    refinement: Refinement | None = None

    def __post_init__(self) -> None:
        count = len(self.inputs)
        fitting = count > 0 and len(self.slopes) == len(self.input_ranges) == count
        if extra := self.refinement:
            fitting &= len(extra.centres) == len(extra.slopes) == count
            fitting &= len(extra.products) == len(extra.distance) == count * (count + 1) // 2
        if not fitting:
            raise ValueError("the model's lists do not fit its number of inputs")

    def predict(self, signals: Sequence[float]) -> float:
        value: float = sum(map(mul, self.slopes, signals), self.intercept)
        return value + self.refinement.value(signals) if self.refinement else value
