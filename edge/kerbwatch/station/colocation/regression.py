"""The kinds of model, and the choice among them by time-blocked cross-validation."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from kerbwatch.core.array_averaging import Floats
from kerbwatch.models.calibration.entry import Model, Refinement
from kerbwatch.station.colocation.pairing import Pairs

KINDS = ("linear", "robust", "multilinear", "quadratic", "robust-quadratic")
BLOCKS = 5
# Neighbouring hours are much alike, so those next to a held-out block would give it away.
_GAP_S = 6 * 3600
_HUBER_K = 1.345
_SIGMA_PER_MAD = 1.4826
_REWEIGHTINGS = 15
_PRODUCT_PENALTY = 1.0  # per row, on products of standardised signals
_FAMILIAR_SHARE = 0.95


@dataclass(frozen=True)
class Trial:
    """A kind's error on held-out blocks of the training period."""

    kind: str
    rmse: float
    blocks_won: int  # in how many it beat `linear`


class _Regression:
    """Fits on standardised signals. `weather` lists the columns of temperature and humidity."""

    def __init__(self, pairs: Pairs, weather: Collection[int]) -> None:
        self._pairs = pairs
        self._weather = weather
        self._centres = pairs.signals.mean(axis=0)
        varies = np.ptp(pairs.signals, axis=0) > 0
        self._scales = np.where(varies, pairs.signals.std(axis=0), np.inf)
        standard = (pairs.signals - self._centres) / self._scales
        self._count = standard.shape[1]
        variances, axes = np.linalg.eigh(standard.T @ standard / len(pairs))
        whitening = axes.T / np.sqrt(np.maximum(variances, 1e-9))[:, None]
        reach = np.quantile(((standard @ whitening.T) ** 2).sum(axis=1), _FAMILIAR_SHARE)
        self._whitening = whitening / np.sqrt(max(reach, 1e-9))
        self._line = self._solve("linear")

    def _products(self, kind: str) -> list[tuple[int, int]]:
        every = [(i, j) for i in range(self._count) for j in range(i, self._count)]
        if kind == "multilinear":
            return [(i, j) for i, j in every if i in self._weather or j in self._weather]
        return every if kind.endswith("quadratic") else []

    def _terms(self, signals: Floats, kind: str) -> Floats:
        standard = (signals - self._centres) / self._scales
        products = [standard[:, i] * standard[:, j] for i, j in self._products(kind)]
        return np.column_stack([np.ones(len(signals)), standard, *products])

    def _solve(self, kind: str) -> Floats:
        terms, reference = self._terms(self._pairs.signals, kind), self._pairs.reference
        penalties = np.zeros(terms.shape[1])
        penalties[self._count + 1 :] = _PRODUCT_PENALTY * len(terms)
        weights = np.ones(len(terms))
        for _ in range(_REWEIGHTINGS if kind.startswith("robust") else 1):
            weighted = terms.T * weights
            normal = weighted @ terms + np.diag(penalties)
            solution = np.linalg.lstsq(normal, weighted @ reference, rcond=1e-13)[0]
            misses = np.abs(reference - terms @ solution) + 1e-12
            weights = np.minimum(1, _HUBER_K * _SIGMA_PER_MAD * np.median(misses) / misses)
        return np.asarray(solution, float)

    def _beyond_line(self, kind: str) -> Floats:
        solution = self._solve(kind)
        solution[: self._count + 1] -= self._line
        return solution

    def predict(self, signals: Floats, kind: str) -> Floats:
        """What `refined_model` gives with a share of 1, for many rows at once."""
        plain = self._terms(signals, "linear")
        distances = ((plain[:, 1:] @ self._whitening.T) ** 2).sum(axis=1)
        extra = self._terms(signals, kind) @ self._beyond_line(kind)
        return np.asarray(plain @ self._line + extra / np.maximum(1, distances), float)

    def straight_model(self, names: Sequence[str], kind: str) -> Model:
        return self._model(names, self._solve(kind), None)

    def refined_model(self, names: Sequence[str], kind: str, share: float) -> Model:
        extra = share * self._beyond_line(kind)
        products = np.zeros((self._count, self._count))
        for at, coefficient in zip(self._products(kind), extra[self._count + 1 :], strict=True):
            products[at] = coefficient
        distance = self._whitening.T @ self._whitening * (2 - np.eye(self._count))
        pairs, scales = np.triu_indices(self._count), np.outer(self._scales, self._scales)
        refinement = Refinement(
            centres=tuple(self._centres.tolist()),
            offset=float(extra[0]),
            slopes=tuple((extra[1 : self._count + 1] / self._scales).tolist()),
            products=tuple((products / scales)[pairs].tolist()),
            distance=tuple((distance / scales)[pairs].tolist()),
        )
        return self._model(names, self._line, refinement)

    def _model(self, names: Sequence[str], line: Floats, refinement: Refinement | None) -> Model:
        slopes = line[1:] / self._scales
        signals, reference = self._pairs.signals, self._pairs.reference
        return Model(
            inputs=tuple(names),
            intercept=float(line[0] - slopes @ self._centres),
            slopes=tuple(slopes.tolist()),
            input_ranges=tuple((float(each.min()), float(each.max())) for each in signals.T),
            value_range=(float(reference.min()), float(reference.max())),
            refinement=refinement,
        )


def rmse(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def cross_validate(pairs: Pairs, weather: Collection[int]) -> list[Trial]:
    kinds = [kind for kind in KINDS if weather or kind != "multilinear"]
    errors: dict[str, list[Floats]] = {kind: [] for kind in kinds}
    for block in np.array_split(np.arange(len(pairs)), BLOCKS):
        first, last = pairs.start[block[0]], pairs.start[block[-1]]
        gap_s = min(_GAP_S, (last - first) / 4)
        others = (pairs.start < first - gap_s) | (pairs.start > last + gap_s)
        if others.sum() < len(pairs) / 4:  # the rest huddles next to a long, sparse block
            others = (pairs.start < first) | (pairs.start > last)
        regression = _Regression(pairs.select(others), weather)
        for kind in kinds:
            predicted = regression.predict(pairs.signals[block], kind)
            errors[kind].append(predicted - pairs.reference[block])
    return [
        Trial(
            kind,
            rmse(np.concatenate(own)),
            sum(rmse(a) < rmse(b) for a, b in zip(own, errors["linear"], strict=True)),
        )
        for kind, own in errors.items()
    ]


def fit_model(
    pairs: Pairs, names: Sequence[str], weather: Collection[int], kind: str
) -> tuple[Model, str, list[Trial]]:
    """Returns the model, its kind and, for `auto`, the trials that chose it."""
    regression = _Regression(pairs, weather)
    if kind in ("linear", "robust"):
        return regression.straight_model(names, kind), kind, []
    if kind != "auto":
        return regression.refined_model(names, kind, 1.0), kind, []
    trials = cross_validate(pairs, weather)
    best = min(trials, key=lambda trial: trial.rmse)
    if not best.blocks_won:
        return regression.straight_model(names, "linear"), "linear", trials
    # A narrow win may be luck, so the line gives way only as far as the evidence goes.
    error_removed = 1 - (best.rmse / trials[0].rmse) ** 2
    share = min(1.0, best.blocks_won / BLOCKS / 2 + error_removed)
    return regression.refined_model(names, best.kind, share), best.kind, trials
