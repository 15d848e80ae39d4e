"""Fits the hybrid model, and says how far the fit can be trusted."""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray
from scipy.special import stdtrit

from kerbwatch.core.averaging import DAY_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.studies.attribution.hybrid import EVERY_ROW, Hybrid, Rows
from kerbwatch.studies.attribution.observations import Floats, Sample

_ROWS_PER_COEFFICIENT = 5
_FOLDS = 5
_MIN_BLOCKS = 12
_WIDEST_SHARE = 0.4
_MIN_R2 = 0.1


class Estimate(Struct, frozen=True):
    """With its 95 % interval."""

    value: float
    low: float
    high: float


Shares = dict[str, Estimate]


@dataclass(frozen=True)
class Attribution:
    rows: int
    coefficients: dict[str, Estimate]
    r2: float
    r2_unseen: float
    shares: Shares
    months: dict[str, Shares]
    stations: dict[str, Shares]
    doubts: list[str]  # why the shares cannot be trusted; empty if they can
    measured: Floats
    unseen: Floats  # each row as predicted by a fit that left it out


def attribute(sample: Sample) -> Attribution:
    measured = sample.columns["measured"]
    needed = _ROWS_PER_COEFFICIENT * len(sample.columns)
    if len(measured) < needed:
        raise KerbwatchError(f"the fit needs {needed} complete rows or more, not {len(measured)}")
    if np.ptp(measured) == 0 or measured.mean() <= 0:
        raise KerbwatchError("the pollutant must vary, and have a mean above zero")
    model = Hybrid.of(sample.columns)
    blocks = _blocks(sample)
    fit = _Fit(model, blocks)
    unseen = np.empty_like(measured)
    for fold in np.unique(blocks % _FOLDS):
        held = blocks % _FOLDS == fold
        unseen[held] = model.parts(model.fit(~held), held).sum(axis=1) * model.level
    shares, r2_unseen = fit.shares(EVERY_ROW), _r2(measured, unseen)

    def shares_by(labels: NDArray[np.str_] | None) -> dict[str, Shares]:
        names = [] if labels is None else np.unique(labels).tolist()
        return {name: fit.shares(labels == name) for name in names}

    return Attribution(
        len(measured),
        fit.coefficients(),
        _r2(measured, model.parts(fit.best).sum(axis=1) * model.level),
        r2_unseen,
        shares,
        shares_by(sample.months),
        shares_by(sample.stations),
        _doubts(shares, r2_unseen),
        measured,
        unseen,
    )


def _blocks(sample: Sample) -> NDArray[np.intp]:
    """Weather and errors persist for days, so rows are left out by the week, at every station."""
    if sample.start is None:
        return np.arange(len(sample.stations))
    if len(np.unique(sample.start)) < _FOLDS:
        raise KerbwatchError(f"the fit needs rows from {_FOLDS} different times or more")
    length_s = 7.0 * DAY_S
    while True:
        found, blocks = np.unique(sample.start // length_s, return_inverse=True)
        if len(found) >= _MIN_BLOCKS or length_s < 1:
            return blocks
        length_s = DAY_S if length_s > DAY_S else length_s / 2


class _Fit:
    def __init__(self, model: Hybrid, blocks: NDArray[np.intp]) -> None:
        self.model = model
        self.best = model.fit()
        slopes = model.slopes(self.best)
        errors = model.measured - model.parts(self.best).sum(axis=1)
        count, size = int(blocks.max()) + 1, len(self.best)
        # The ridge and the least noise turn terms that move together into very wide intervals.
        information = slopes.T @ slopes + 1e-12 * len(errors) * np.eye(size)
        noise = max(float(errors @ errors) / (len(errors) - size), 1e-8)
        # A jackknife: how far the fit would move without each block.
        own, pull = np.zeros((count, size, size)), np.zeros((count, size, 1))
        np.add.at(own, blocks, slopes[:, :, None] * slopes[:, None, :])
        np.add.at(pull, blocks, (slopes * errors[:, None])[:, :, None])
        moves = np.linalg.solve(information - own, pull)[:, :, 0]
        jackknife = moves.T @ moves * (count - 1) / count
        self._covariances = (jackknife, noise * np.linalg.inv(information))
        self._quantile = float(stdtrit(count - 1, 0.975))

    def coefficients(self) -> dict[str, Estimate]:
        model, found = self.model, {}
        for at, name in enumerate(model.source_names + model.weather_names):
            slope = np.eye(len(self.best))[at] * model.scales[at]
            lowest = 0 if name in model.source_names else -np.inf
            found[name] = self._estimate(float(slope @ self.best), slope, lowest, np.inf)
        return found

    def shares(self, rows: Rows) -> Shares:
        def at(coefficients: Floats) -> Floats:
            sums: Floats = self.model.parts(coefficients, rows).sum(axis=0)
            return sums / (float(sums.sum()) or 1.0)

        values, step = at(self.best), 1e-7
        slopes = np.array(
            [at(self.best + nudge) - values for nudge in step * np.eye(len(self.best))]
        )
        return {
            name: self._estimate(float(values[index]), slopes[:, index] / step, 0, 1)
            for index, name in enumerate(self.model.source_names)
        }

    def _estimate(self, value: float, slope: Floats, lowest: float, highest: float) -> Estimate:
        variance = max(0.0, *(float(slope @ each @ slope) for each in self._covariances))
        reach = self._quantile * float(np.sqrt(variance))
        return Estimate(value, max(value - reach, lowest), min(value + reach, highest))


def _r2(measured: Floats, modelled: Floats) -> float:
    return float(1 - ((measured - modelled) ** 2).mean() / measured.var())


def _doubts(shares: Shares, r2_unseen: float) -> list[str]:
    doubts = [
        f"the share of {name} could be anything from {share.low:.0%} to {share.high:.0%}"
        for name, share in shares.items()
        if share.high - share.low > _WIDEST_SHARE
    ]
    if r2_unseen < _MIN_R2:
        doubts.append(f"the model hardly predicts data that it has not seen (R² {r2_unseen:.2f})")
    return doubts
