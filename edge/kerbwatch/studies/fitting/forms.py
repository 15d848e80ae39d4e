"""The studies' forms of curve, fitted by least squares."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.emissions.curves import Curve
from kerbwatch.studies.cells import Floats

# The powers of speed that each form sums. The power law's is fitted too.
_POWERS = {
    "constant": (0,),
    "inverse": (-1, 0),
    "power": (),
    "quadratic": (0, 1, 2),
    "combined": (1, 2, -1, 0),
}
FORMS = tuple(_POWERS)
_STUDY_FORMS = {"co": "inverse", "voc": "power", "nox": "quadratic"}  # Tehran's
_STRONG_EVIDENCE = 10  # a difference in the criterion
_STEEPEST_POWER = 2


@dataclass(frozen=True)
class Fit:
    form: str
    curve: Curve
    points: int
    rmse: float
    r2: float | None

    @property
    def formula(self) -> str:
        suffixes = {0: "", 1: "·v", 2: "·v²", -1: "/v"}
        terms = (f"{a:.4g}{suffixes.get(p, f'·v^{p:.3g}')}" for a, p in self.curve.terms)  # type: ignore[call-overload]
        return " + ".join(terms).replace("+ -", "− ")


def _unknowns(form: str) -> int:
    return len(_POWERS[form]) or 2


def fit_curve(speeds_kmh: Floats, factors: Floats, form: str | None, pollutant: str) -> Fit:
    """Without a `form`, the one with the lowest Bayesian information criterion.

    Scattered tests fit many forms about as well, so the study's own for the pollutant has a head
    start. A form must leave a speed to spare, as a curve through every speed proves nothing.
    """
    distinct = len(np.unique(speeds_kmh))
    if form is not None:
        if distinct < _unknowns(form):
            raise KerbwatchError(f"{form} needs {_unknowns(form)} different speeds, not {distinct}")
        return _fit(speeds_kmh, factors, form)
    exact = 1e-6 * float(factors.max()) or 1e-12

    def criterion(fit: Fit) -> float:
        misfit = 2 * fit.points * math.log(max(fit.rmse, exact))
        head_start = _STRONG_EVIDENCE * (fit.form == _STUDY_FORMS.get(pollutant, "inverse"))
        return misfit + _unknowns(fit.form) * math.log(fit.points) - head_start

    forms = [name for name in FORMS if _unknowns(name) < distinct] or ["constant"]
    return min((_fit(speeds_kmh, factors, name) for name in forms), key=criterion)


def _fit(speeds: Floats, factors: Floats, form: str) -> Fit:
    def solve(powers: tuple[float, ...]) -> tuple[Floats, float]:
        design = speeds[:, None] ** np.array(powers, float)
        scale = np.linalg.norm(design, axis=0)
        weights = np.linalg.lstsq(design / scale, factors)[0] / scale
        return weights, float(((design @ weights - factors) ** 2).sum())

    powers: tuple[float, ...] = _POWERS[form]
    if not powers:
        bounds = (-_STEEPEST_POWER, _STEEPEST_POWER)
        best = minimize_scalar(lambda p: solve((p,))[1], bounds=bounds, options={"xatol": 1e-9})
        powers = (float(f"{best.x:.7g}"),)
    terms = tuple(
        (float(f"{a:.7g}"), float(p)) for a, p in zip(solve(powers)[0], powers, strict=True)
    )
    ends = (round(float(speeds.min()), 3), round(float(speeds.max()), 3))
    curve = Curve(speeds_kmh=ends if ends[0] < ends[1] else (), terms=terms)
    # Scored as the live path will use it, which is never below zero.
    squared = float(np.mean((np.array([curve.at(v) for v in speeds]) - factors) ** 2))
    r2 = round(1 - squared / float(factors.var()), 9) + 0.0 if np.ptp(factors) else None
    return Fit(form, curve, len(speeds), math.sqrt(squared), r2)
