"""The live path's emission factors, tabled for every tenth of a km/h to which it rounds speeds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kerbwatch.models.emissions import EmissionModel
from kerbwatch.models.emissions.curves import Curve
from kerbwatch.models.emissions.model import Blend
from kerbwatch.studies.cells import Floats
from kerbwatch.studies.inventory.census import TOP_SPEED_KMH
from kerbwatch.studies.inventory.class_names import NO_EMISSIONS

SPEEDS_KMH = np.arange(10 * TOP_SPEED_KMH + 1) / 10


def speed_steps(speeds_kmh: NDArray[np.floating]) -> NDArray[np.intp]:
    return np.asarray(np.rint(speeds_kmh * 10), np.intp).clip(0, len(SPEEDS_KMH) - 1)


@dataclass(frozen=True)
class FactorTable:
    """One class's g/km, by speed step and pollutant. Those in `lacking` are tabled as zero."""

    by_age: dict[str, Floats]
    g_per_km: Floats
    clamped: NDArray[np.bool_]
    lacking: list[str]


def factor_table(model: EmissionModel, name: str, pollutants: Sequence[str]) -> FactorTable:
    zero = np.zeros((len(SPEEDS_KMH), len(pollutants)))
    clamped = np.zeros(len(SPEEDS_KMH), bool)
    if name == NO_EMISSIONS or not model.members(name):
        return FactorTable({"any_age": zero}, zero, clamped, [])
    blends = model.blends(name)
    for blend in blends.values():
        clamped |= np.clip(SPEEDS_KMH, blend.lowest_kmh, blend.highest_kmh) != SPEEDS_KMH
    by_age = {age: _tabled(part, pollutants) for age, part in model.blends_by_age(name).items()}
    lacking = [pollutant for pollutant in pollutants if pollutant not in blends]
    return FactorTable(by_age, sum(by_age.values(), zero), clamped, lacking)


def _tabled(blends: Mapping[str, Blend], pollutants: Sequence[str]) -> Floats:
    table = np.zeros((len(SPEEDS_KMH), len(pollutants)))
    for pollutant, blend in blends.items():
        for curve, weight in blend.parts:
            table[:, pollutants.index(pollutant)] += weight * _at_every_speed(curve)
    return table


def _at_every_speed(curve: Curve) -> Floats:
    """`Curve.at` for a whole array, which the live path does without NumPy."""
    if curve.values:
        return np.interp(SPEEDS_KMH, curve.speeds_kmh, curve.values)
    speeds = np.clip(SPEEDS_KMH, *curve.range_kmh)
    values: Floats = np.sum([a * speeds**power for a, power in curve.terms], axis=0)
    return values.clip(0)
