"""The expected figures were worked out apart from Kerbwatch."""

import json

import pytest

from kerbwatch.core.times import parse_time
from kerbwatch.files.tables import TableOptions
from kerbwatch.station.colocation.fit import Plan, fit
from kerbwatch.station.colocation.sources import from_one_table
from tests.support.needs import shared_file
from tests.support.processes import kerbwatch

pytestmark = pytest.mark.slow


UCI = "PT08.S1(CO),PT08.S2(NMHC),PT08.S3(NOx),PT08.S4(NO2),PT08.S5(O3),T,RH"
SATVAM = "no2op1(mV),no2op2(mV),o3op1(mV),o3op2(mV),Temp(C),RH(%)"
UCI_SPLIT, SATVAM_SPLIT = parse_time("2004-04-07T18:00"), parse_time("2019-07-22T15:00")
MONTH_LATER = UCI_SPLIT + 28 * 86_400


def cases():
    path = shared_file("calibration/AirQualityUCI.csv")
    for reference, year, month in (("CO(GT)", 0.838, 0.379), ("NO2(GT)", 26.99, 13.08)):
        source = from_one_table(path, TableOptions(), reference, UCI.split(","))
        yield source, (None, UCI_SPLIT, None), year
        yield source, (None, UCI_SPLIT, MONTH_LATER), month
    path = shared_file("calibration/satvam_DD1_Jun.csv")
    valid = TableOptions(where=(("Valid", "1"),))
    for reference, rmse in (("Ref. O3(ppb)", 8.44), ("Ref. NO2(ppb)", 8.43)):
        source = from_one_table(path, valid, reference, SATVAM.split(","))
        yield source, (3600, SATVAM_SPLIT, None), rmse


def test_linear_gives_the_known_errors_and_the_default_improves_on_them():
    ratios = []
    for source, plan, rmse in cases():
        linear, default = (fit(source, Plan(kind, *plan)) for kind in ("linear", "auto"))
        assert linear.test_scores.rmse == pytest.approx(rmse, rel=0.002)
        assert linear.clock_offset_s is None
        ratios.append(default.test_scores.rmse / linear.test_scores.rmse)
    assert max(ratios) < 1.05
    assert sum(ratio < 1 for ratio in ratios) >= len(ratios) / 2 == 3


def test_the_command_line():
    done = kerbwatch(
        *("calibrate", "fit", shared_file("calibration/AirQualityUCI.csv"), "--json"),
        *("--reference", "CO(GT)", "--inputs", UCI, "--model", "linear"),
        *("--train-until", "2004-04-07 18:00"),
    )
    scores = json.loads(done.stdout)["test"]
    assert (scores["n"], round(scores["rmse"], 3)) == (6742, 0.838)
