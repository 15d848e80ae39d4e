"""A fit's result: saved as a file, put into words, and made into an entry of the registry."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct, structs

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.records import Record
from kerbwatch.core.times import iso_time
from kerbwatch.core.units import convert, symbol
from kerbwatch.files.tables import quantity_of
from kerbwatch.files.user_files import read_json
from kerbwatch.models.calibration.entry import Basis, Model
from kerbwatch.station.colocation.fit import Fit
from kerbwatch.station.colocation.regression import Trial
from kerbwatch.station.colocation.scores import Scores, Uncertainty, Verdict
from kerbwatch.station.colocation.sources import signal_names, signal_unit

_MAX_BYTES = 1 << 20


class Result(Struct, frozen=True, kw_only=True):
    """What `--json` prints and `--output` saves. `id` is a digest of the model."""

    v: Literal[1]
    id: str
    kind: str
    source: str
    reference: str
    quantity: str | None
    unit: str | None
    input_units: tuple[str | None, ...]
    every_s: float
    train_from: str
    test_from: str
    test_until: str
    train: Scores
    test: Scores
    cross_validation: list[Trial]
    epa_targets: list[Verdict]
    uncertainty: Uncertainty | None
    clock_offset_s: int | None
    warnings: list[str]
    assumptions: list[str]
    station: str | None
    channel: str | None
    basis: tuple[Basis, ...]
    model: Model


def _digest(model: Model) -> str:
    return hashlib.sha256(msgspec.json.encode(model)).hexdigest()[:8]


def result_of(fit: Fit) -> Result:
    source = fit.source
    return Result(
        v=1,
        id=_digest(fit.model),
        kind=fit.kind,
        source=source.path.name,
        reference=source.reference.names[0],
        quantity=source.quantity,
        unit=source.reference.units[0],
        input_units=source.sensor.units,
        every_s=fit.step_s,
        train_from=iso_time(fit.train.start[0]),
        test_from=iso_time(fit.test.start[0]),
        test_until=iso_time(fit.test.start[-1] + fit.step_s),
        train=fit.train_scores,
        test=fit.test_scores,
        cross_validation=fit.trials,
        epa_targets=fit.verdicts,
        uncertainty=fit.uncertainty,
        clock_offset_s=fit.clock_offset_s,
        warnings=fit.warnings,
        assumptions=source.notes,
        station=source.station,
        channel=source.channel,
        basis=source.basis,
        model=fit.model,
    )


def write_result(path: Path, result: Result) -> None:
    path.write_bytes(msgspec.json.format(msgspec.json.encode(result)) + b"\n")


def read_result(path: Path) -> Result:
    result = read_json(path, Result, _MAX_BYTES, "a result of `kerbwatch calibrate fit`")
    if result.id != _digest(result.model):
        raise KerbwatchError(f"{path}: the model has been changed since it was fitted and scored")
    return result


def model_for(result: Result, channel: str, record: Record, signals: Mapping[str, str]) -> Model:
    """The model in the channel's unit, with the names of the record's signals for its inputs."""
    unit = signal_unit(channel)
    if result.quantity not in (None, quantity_of(channel)):
        raise KerbwatchError(f"the reference measured {result.quantity}, which {channel} does not")
    if result.unit is None or unit is None:
        raise KerbwatchError(
            f"nothing states the unit of {result.reference!r}; fit again with"
            f" --unit '{result.reference}=UNIT'"
        )
    if unknown := signals.keys() - set(result.model.inputs):
        listed = ", ".join(result.model.inputs)
        raise KerbwatchError(f"--signal: {min(unknown)!r} is not among the inputs {listed}")
    offered, names = signal_names(record), []
    for column, stated in zip(result.model.inputs, result.input_units, strict=True):
        weather = {"temperature": "temperature_c", "humidity": "humidity_percent"}
        name = signals.get(column) or weather.get(quantity_of(column) or "", column)
        if name not in offered:
            raise KerbwatchError(
                f"the station has no signal {name!r}; give --signal '{column}=NAME' with one of"
                f" {', '.join(offered)}"
            )
        if stated not in (None, signal_unit(name)):
            raise KerbwatchError(f"{column!r} was fitted in {symbol(stated)}, unlike {name}")
        names.append(name)
    zero, one = (convert(at, result.unit, unit, gas=quantity_of(channel)) for at in (0.0, 1.0))
    return structs.replace(_rescaled(result.model, one - zero, zero), inputs=tuple(names))


def fitted_serial(result: Result, given: str | None, record: Record, channel: str) -> str:
    """A table does not say which sensor it came from, so the technician must."""
    fitted = result.basis[0].serial if result.basis else None
    if given is None and fitted:
        return fitted
    present = record.serials.get(channel, "")
    if given is None:
        raise KerbwatchError(
            f"say which sensor was fitted; the one now on {channel} is --serial {present}"
            if present
            else f"{channel} reports no serial number, so a swapped sensor would inherit this."
            " Give it one in the station's settings, or accept that with --serial none"
        )
    serial = "" if given.lower() == "none" else given
    if serial != (present if fitted is None else fitted):
        whose = f"{channel} now has" if fitted is None else "the fitted sensor has"
        number = (present if fitted is None else fitted) or "none"
        raise KerbwatchError(f"{whose} the serial number {number}, not {given}")
    return serial


def _rescaled(model: Model, factor: float, offset: float) -> Model:
    def scaled(numbers: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(factor * number for number in numbers)

    if refinement := model.refinement:
        refinement = structs.replace(
            refinement,
            offset=factor * refinement.offset,
            slopes=scaled(refinement.slopes),
            products=scaled(refinement.products),
        )
    return structs.replace(
        model,
        intercept=factor * model.intercept + offset,
        slopes=scaled(model.slopes),
        value_range=tuple(end + offset for end in scaled(model.value_range)),
        refinement=refinement,
    )


SCORE_HEADINGS = ("Period", "Intervals", "RMSE", "R²", "MAE", "Bias", "Unit")


def score_rows(result: Result) -> list[tuple[object, ...]]:
    unit = symbol(result.unit) if result.unit else "as in the file"
    return [
        (name, scores.n, scores.rmse, scores.r2, scores.mae, scores.bias, unit)
        for name, scores in (("Test", result.test), ("Training", result.train))
    ]


def verdict_rows(result: Result) -> list[tuple[object, ...]]:
    return [
        (each.measure, each.value, each.target, "met" if each.met else "MISSED")
        for each in result.epa_targets
    ]


def why_no_targets(result: Result) -> str:
    if result.quantity is None:
        return (
            f"Not assessed: the header {result.reference!r} names no known pollutant. Give it as in"
            f" --reference no2 --column 'no2={result.reference}'."
        )
    if result.unit is None:
        return (
            "Not assessed: nothing states the reference's unit. Give it as in"
            f" --unit {result.quantity}=ug/m3."
        )
    return f"Not assessed: none is listed for {result.quantity.upper()}, or the test is too thin."


def uncertainty_text(result: Result) -> str:
    found = result.uncertainty
    if found is None:
        return why_no_targets(result)
    number = found.within_class or len(found.class_percent)
    text = (
        f"±{found.percent:.0f} % (k = 2) at {found.limit_ugm3:,g} µg/m³:"
        f" {'within' if found.within_class else 'beyond'} the {found.class_percent[number - 1]:g} %"
        f" of class {number} in CEN/TS 17660-1. A co-location alone awards no class."
    )
    if not found.limit_reached:
        text += " The test never reached the limit value, so this is an extrapolation."
    return text
