from zoneinfo import ZoneInfo

import msgspec
import numpy as np
import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.records import Record
from kerbwatch.core.times import iso_time
from kerbwatch.files.tables import TableOptions
from kerbwatch.station.colocation.fit import Plan, fit
from kerbwatch.station.colocation.pairing import Readings, pair
from kerbwatch.station.colocation.result import model_for, read_result, result_of, write_result
from kerbwatch.station.colocation.scores import epa_verdicts, expanded_uncertainty
from kerbwatch.station.colocation.sources import from_one_table
from tests.support.edge import START

HOURS = 400
_chance = np.random.default_rng(1)
SIGNAL, WARMTH = _chance.uniform(0, 100, HOURS), _chance.uniform(5, 35, HOURS)
NOISE = _chance.normal(0, 1, HOURS)
LINE = 3 + 0.5 * SIGNAL - 0.2 * WARMTH


def fitted(tmp_path, reference, warmth=WARMTH, **plan):
    path = tmp_path / "both.csv"
    rows = zip(reference, SIGNAL, warmth, strict=True)
    lines = [",".join([iso_time(START + 3600 * at), *map(str, row)]) for at, row in enumerate(rows)]
    path.write_text("\n".join(["time,NO2 (ug/m3),cell,T (°C)", *lines]), encoding="utf-8")
    return fit(from_one_table(path, TableOptions(), "no2", ["cell", "T"]), Plan(**plan))


def test_the_test_period_has_no_say_in_the_model(tmp_path):
    spoiled = np.where(np.arange(HOURS) < 280, 0, 50)
    clean, other = (fitted(tmp_path, LINE + NOISE + extra) for extra in (0, spoiled))
    assert clean.model == other.model
    assert (other.test_scores.n, round(other.test_scores.bias)) == (120, -50)
    assert "no better than a constant" in other.warnings[0]


def test_robust_shrugs_off_a_reference_under_span_gas(tmp_path):
    reference = LINE + NOISE
    reference[:200:20] = 400
    assert fitted(tmp_path, reference, kind="linear").test_scores.rmse > 10
    assert fitted(tmp_path, reference, kind="robust").test_scores.rmse < 1.2


def test_the_default_finds_a_sensitivity_that_varies_with_warmth(tmp_path):
    reference = SIGNAL * (1 + 0.03 * WARMTH) + NOISE
    linear, default = (fitted(tmp_path, reference, kind=kind) for kind in ("linear", "auto"))
    assert default.test_scores.rmse < 0.7 * linear.test_scores.rmse
    far_out = [5000, 200]
    assert default.model.predict(far_out) == pytest.approx(linear.model.predict(far_out), rel=0.01)


def test_a_constant_input_is_harmless_and_mentioned(tmp_path):
    result = fitted(tmp_path, 2 * SIGNAL, warmth=np.full(HOURS, 20.1))
    assert result.test_scores.rmse < 1e-6
    assert "never changes" in result.warnings[0]


def test_a_clock_offset_is_found_and_the_shift_cures_it(tmp_path):
    late = np.roll(LINE + NOISE, 2)
    assert "--shift-reference=-2h" in fitted(tmp_path, late).warnings[0]
    cured = fitted(tmp_path, late, shift_reference_s=-7200)
    assert (cured.warnings, round(cured.test_scores.rmse)) == ([], 1)


def test_a_split_outside_the_data_says_where_the_data_lie(tmp_path):
    with pytest.raises(KerbwatchError, match=r"0 intervals lie before.*from 2026-06-19T08"):
        fitted(tmp_path, LINE, train_until=START)


@pytest.mark.parametrize("zone", ["Asia/Kolkata", "UTC"])
def test_minutes_are_averaged_over_the_references_own_hours(zone):
    minutes = np.delete(np.arange(240.0), range(100, 116))
    sensor = Readings(START + 60 * minutes, 60, ("s",), (None,), minutes[:, None])
    hours = Readings(START + 1800 + 3600 * np.arange(3.0), 3600, ("r",), (None,), np.c_[[7, 8, 9]])
    pairs = pair(sensor, hours, None, ZoneInfo(zone))
    assert (pairs.signals.tolist(), pairs.reference.tolist()) == ([[59.5], [179.5]], [7, 9])


def test_targets_and_uncertainty_by_hand():
    reference = np.array([0.0, 50, 100, 150])
    verdicts = epa_verdicts(reference, 1.1 * reference + 6, "no2", "ppb")
    assert [(round(each.value, 2), each.met) for each in verdicts] == [
        (1.1, True), (6, False), (1, True), (14.61, True),
    ]  # fmt: skip
    biased = expanded_uncertainty(reference, 1.1 * reference + 6, "no2", "ugm3")
    assert (biased.percent, biased.within_class) == (pytest.approx(2 * 26 / 200 * 100), 2)
    assert not biased.limit_reached
    x, y = np.array([[10.0, 20, 290, 300], [20, 10, 300, 290]])  # 10 off the 1:1 line, each
    assert expanded_uncertainty(x, y, "no2", "ugm3").percent == pytest.approx(200**0.5)


def test_a_saved_fit_is_converted_to_the_channels_unit_and_names(tmp_path):
    result = result_of(fitted(tmp_path, SIGNAL * (1 + 0.03 * WARMTH)))
    write_result(path := tmp_path / "fit.json", result)
    path.write_text(path.read_text(encoding="utf-8"), encoding="utf-16")
    record = Record(1, START, 60, {"temperature_c": 20}, {"no2_we_mv": 1})
    model = model_for(read_result(path), "no2_ppb", record, {"cell": "no2_we_mv"})
    assert model.inputs == ("no2_we_mv", "temperature_c")
    assert model.predict([80, 30]) == pytest.approx(result.model.predict([80, 30]) / 1.9125, 1e-4)
    with pytest.raises(KerbwatchError, match="--signal 'cell=NAME'"):
        model_for(result, "no2_ppb", record, {})
    with pytest.raises(KerbwatchError, match="measured no2"):
        model_for(result, "o3_ppb", record, {})
    write_result(path, msgspec.structs.replace(result, model=model))
    with pytest.raises(KerbwatchError, match="has been changed"):
        read_result(path)


def test_one_table_with_quarter_hours_beside_an_hour_ending_reference(tmp_path, mocker):
    mocker.patch("kerbwatch.files.tables.Table.note")  # what the notes say must not matter
    lines = ["period ending,NO2 (ppb),cell"]
    for quarter in range(4 * 40):
        value = SIGNAL[quarter // 4]
        reference = 2 * value if quarter % 4 == 3 else ""
        lines.append(f"{iso_time(START + 900 * (quarter + 1))},{reference},{value}")
    (path := tmp_path / "both.csv").write_text("\n".join(lines))
    result = fit(from_one_table(path, TableOptions(), "no2", ["cell"]), Plan("linear"))
    assert (result.train.start[0], result.step_s) == (START, 3600)
    assert result.test_scores.rmse < 1e-6
