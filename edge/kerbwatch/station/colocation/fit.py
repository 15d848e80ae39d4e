"""Fits on the earlier part of a co-location, and scores on the later."""

from dataclasses import dataclass

import numpy as np

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import iso_time
from kerbwatch.files.tables import quantity_of
from kerbwatch.files.tables.quantities import fits
from kerbwatch.models.calibration.entry import Model
from kerbwatch.station.colocation.pairing import Pairs, likely_offset_s, pair
from kerbwatch.station.colocation.regression import BLOCKS, Trial, fit_model
from kerbwatch.station.colocation.scores import (
    Scores,
    Uncertainty,
    Verdict,
    epa_verdicts,
    expanded_uncertainty,
    score,
)
from kerbwatch.station.colocation.sources import Colocation

MAX_INPUTS = 24
_USUAL_TRAINING_SHARE = 0.7
_MIN_TEST_ROWS = 3
_MUCH_OUTSIDE = 0.25


@dataclass(frozen=True)
class Plan:
    kind: str = "auto"
    every_s: int | None = None
    train_until: float | None = None
    test_until: float | None = None
    shift_reference_s: int = 0


@dataclass(frozen=True)
class Fit:
    """`weather` gives the columns of `temperature` and `humidity`, where they are inputs."""

    source: Colocation
    step_s: float
    model: Model
    kind: str
    trials: list[Trial]
    weather: dict[str, int]
    train: Pairs
    test: Pairs
    train_values: Floats
    test_values: Floats
    train_scores: Scores
    test_scores: Scores
    verdicts: list[Verdict]
    uncertainty: Uncertainty | None
    clock_offset_s: int | None
    warnings: list[str]


def _split(source: Colocation, pairs: Pairs, plan: Plan) -> tuple[Pairs, Pairs]:
    if not len(pairs):
        raise KerbwatchError(
            f"{source.path}: no interval has enough of both the reference and every input;"
            " check --timezone and --every"
        )
    until = plan.train_until
    if until is None:
        until = float(pairs.start[int(_USUAL_TRAINING_SHARE * len(pairs))])
    train = pairs.select(pairs.start < until)
    test = pairs.select((pairs.start >= until) & (pairs.start < (plan.test_until or np.inf)))
    least = max(2 * BLOCKS, 3 * (len(source.sensor.names) + 1))
    if len(train) < least or len(test) < _MIN_TEST_ROWS:
        raise KerbwatchError(
            f"{source.path}: {len(train):,} intervals lie before {iso_time(until)} and"
            f" {len(test):,} after, but the fit needs {least} and the test {_MIN_TEST_ROWS}."
            f" The data run from {iso_time(pairs.start[0])} to {iso_time(pairs.start[-1])};"
            " check --train-until"
        )
    if not np.ptp(train.reference):
        raise KerbwatchError(f"{source.path}: the reference never changes in the training period")
    return train, test


def _warnings(model: Model, test: Pairs, scores: Scores, offset_s: int | None) -> list[str]:
    warnings = []
    if offset_s is not None:
        shift = f"{offset_s // 60}min" if offset_s % 3600 else f"{offset_s // 3600}h"
        warnings.append(
            "the clocks seem to differ: the fit is clearly better with"
            f" --shift-reference={shift}. Check --timezone and --stamps first"
        )
    for name, (lowest, highest), later in zip(
        model.inputs, model.input_ranges, test.signals.T, strict=True
    ):
        outside = float(np.mean((later < lowest) | (later > highest)))
        if lowest == highest:
            warnings.append(f"{name} never changes in the training period, so it has no effect")
        elif outside > _MUCH_OUTSIDE:
            warnings.append(f"{name} is outside its fitted range in {outside:.0%} of the test")
    if scores.r2 is not None and scores.r2 <= 0:
        warnings.append("on the test data the model does no better than a constant")
    return warnings


def fit(source: Colocation, plan: Plan) -> Fit:
    sensor, reference = source.sensor, source.reference.shifted(plan.shift_reference_s)
    if len(sensor.names) > MAX_INPUTS:
        raise KerbwatchError(f"--inputs takes at most {MAX_INPUTS} columns")
    quantities = [quantity_of(name) for name in sensor.names]
    weather: dict[str, int] = {
        name: quantities.index(name) for name in ("temperature", "humidity") if name in quantities
    }
    if plan.kind == "multilinear" and not weather:
        raise KerbwatchError("--model multilinear needs temperature or humidity among --inputs")
    train, test = _split(source, pair(sensor, reference, plan.every_s, source.zone), plan)
    model, kind, trials = fit_model(train, sensor.names, list(weather.values()), plan.kind)
    # Scores are of the stored model, run by the code that runs it at ingest.
    train_values, test_values = (
        np.array([model.predict(row) for row in part.signals.tolist()]) for part in (train, test)
    )
    scores = score(test.reference, test_values)
    verdicts, uncertainty, unit = [], None, reference.units[0]
    if source.quantity and unit and fits(source.quantity, unit):
        verdicts = epa_verdicts(test.reference, test_values, source.quantity, unit)
        uncertainty = expanded_uncertainty(test.reference, test_values, source.quantity, unit)
    offset_s = likely_offset_s(sensor, reference, plan.every_s, source.zone, test.start[0])
    if offset_s is not None:
        offset_s += plan.shift_reference_s
    return Fit(
        source=source,
        step_s=plan.every_s or max(sensor.step_s, reference.step_s),
        model=model,
        kind=kind,
        trials=trials,
        weather=weather,
        train=train,
        test=test,
        train_values=train_values,
        test_values=test_values,
        train_scores=score(train.reference, train_values),
        test_scores=scores,
        verdicts=verdicts,
        uncertainty=uncertainty,
        clock_offset_s=offset_s,
        warnings=_warnings(model, test, scores, offset_s),
    )
