"""How close a calibrated sensor comes to the reference, and to published targets."""

import math
from functools import cache
from importlib.resources import files

import msgspec
import numpy as np
from msgspec import Struct

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.units import US_CONDITIONS, convert, symbol


class Scores(Struct, frozen=True):
    """`r2` is the share of variance explained, so bias lowers it, even below zero.

    `correlation_r2`, `slope` and `intercept` are of the sensor regressed on the reference. Each is
    None where the values do not vary.
    """

    n: int
    rmse: float
    r2: float | None
    mae: float
    bias: float
    correlation_r2: float | None
    slope: float | None
    intercept: float | None


class Verdict(Struct, frozen=True):
    measure: str
    value: float | None
    target: str
    met: bool


class Uncertainty(Struct, frozen=True):
    """Expanded with k = 2. `within_class` is the best class whose allowance it keeps to."""

    limit_ugm3: float
    percent: float
    within_class: int | None
    class_percent: tuple[float, ...]
    limit_reached: bool


class _EpaTarget(Struct):
    unit: str
    slope: tuple[float, float]
    intercept: float
    r2: float
    rmse: float
    nrmse_percent: float | None = None


class _Allowance(Struct):
    limit_ugm3: float
    class_percent: tuple[float, ...]


class _Targets(Struct):
    epa: dict[str, _EpaTarget]
    uncertainty: dict[str, _Allowance]


@cache
def _targets() -> _Targets:
    return msgspec.toml.decode((files(__package__) / "targets.toml").read_bytes(), type=_Targets)


def score(reference: Floats, sensor: Floats) -> Scores:
    errors = sensor - reference
    squared = float(np.mean(errors**2))
    r2 = correlation_r2 = slope = intercept = None
    if np.ptp(reference):
        (of_reference, shared), (_, of_sensor) = np.cov(reference, sensor, bias=True).tolist()
        r2 = 1 - squared / of_reference
        slope = shared / of_reference
        intercept = float(sensor.mean() - slope * reference.mean())
        correlation_r2 = slope * shared / of_sensor if of_sensor else None
    mae, bias = float(np.abs(errors).mean()), float(errors.mean())
    return Scores(len(errors), math.sqrt(squared), r2, mae, bias, correlation_r2, slope, intercept)


def epa_verdicts(reference: Floats, sensor: Floats, pollutant: str, unit: str) -> list[Verdict]:
    """None are given for a pollutant that has no targets."""
    target = _targets().epa.get(pollutant)
    if target is None:
        return []
    factor = convert(1.0, unit, target.unit, gas=pollutant, conditions=US_CONDITIONS)
    scores = score(reference * factor, sensor * factor)

    def verdict(measure: str, value: float | None, text: str, low: float, high: float) -> Verdict:
        return Verdict(measure, value, text, value is not None and low <= value <= high)

    sign, reach = symbol(target.unit), target.intercept
    error = verdict(f"RMSE, {sign}", scores.rmse, f"at most {target.rmse:g}", 0, target.rmse)
    if target.nrmse_percent:
        allowed = max(target.rmse, target.nrmse_percent / 100 * factor * float(reference.mean()))
        text = f"{error.target}, or {target.nrmse_percent:g} % of the mean"
        error = verdict(error.measure, scores.rmse, text, 0, allowed)
    return [
        verdict("Slope", scores.slope, "{:g} to {:g}".format(*target.slope), *target.slope),
        verdict(f"Intercept, {sign}", scores.intercept, f"within ±{reach:g}", -reach, reach),
        verdict("R² of regression", scores.correlation_r2, f"at least {target.r2:g}", target.r2, 2),
        error,
    ]


def expanded_uncertainty(
    reference: Floats, sensor: Floats, pollutant: str, unit: str
) -> Uncertainty | None:
    """The scatter about an orthogonal regression, combined with its bias at the limit value.

    Nothing is taken off for the reference's own uncertainty, so this errs on the high side.
    """
    allowance = _targets().uncertainty.get(pollutant)
    if allowance is None or len(reference) < 3:
        return None
    factor = convert(1.0, unit, "ugm3", gas=pollutant)
    x, y, limit = reference * factor, sensor * factor, allowance.limit_ugm3
    (sxx, sxy), (_, syy) = np.cov(x, y).tolist()
    if not sxy:
        return None
    slope = (syy - sxx + math.hypot(syy - sxx, 2 * sxy)) / (2 * sxy)
    intercept = y.mean() - slope * x.mean()
    scatter = np.sum((y - intercept - slope * x) ** 2) / (len(x) - 2)
    percent = 200 * math.sqrt(scatter + (intercept + (slope - 1) * limit) ** 2) / limit
    classes = enumerate(allowance.class_percent, start=1)
    within = next((number for number, allowed in classes if percent <= allowed), None)
    return Uncertainty(limit, percent, within, allowance.class_percent, bool(x.max() >= limit))
