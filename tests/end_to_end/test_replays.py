"""Real data through simulated pins, the firmware, a broker and the edge."""

import csv
import math
from collections import Counter
from statistics import fmean

import pytest

from tests.support.edge import export
from tests.support.needs import ROOT, shared_file
from tests.support.processes import kerbwatch

pytestmark = pytest.mark.slow


# Day 1 of the survey, by hour: CO, VOC and NO2 in ppm, and the energy mean of the noise.
HEBRON_DAY_1 = {
    "08": (19.51, 7.33, 0.69, 78.23),
    "12": (28.71, 9.55, 0.71, 81.13),
    "16": (24.77, 7.75, 0.89, 82.50),
}


def replay(folder, scenario, *options):
    kerbwatch("demo", "--scenario", scenario, "--data-dir", folder, "--exit", *options)
    return folder / "kerbwatch.toml"


def survey():
    with (ROOT / "edge/kerbwatch/studies/data/hebron-readings.csv").open() as file:
        return list(csv.DictReader(file))


def test_hebron(tmp_path):
    config = replay(tmp_path, "hebron")
    rows = export(config, "readings")
    assert [row["time"][11:19] for row in rows] == [row["time"] + ":00" for row in survey()]
    first_day = rows[0]["time"][:11]
    for hour, (*gases_ppm, leq_db) in HEBRON_DAY_1.items():
        period = [row for row in rows if row["time"].startswith(first_day + hour)]
        for channel, ppm in zip(("co_ppb", "voc_ppb", "no2_ppb"), gases_ppm, strict=True):
            mean_ppb = fmean(float(row[channel]) for row in period)
            assert mean_ppb == pytest.approx(ppm * 1000, rel=0.02), (hour, channel)
        energy = fmean(10 ** (float(row["laeq_db"]) / 10) for row in period)
        assert 10 * math.log10(energy) == pytest.approx(leq_db, abs=0.5)
    hours = export(config, "traffic", "--every", "1h")
    assert [int(row["total"]) for row in hours[:3]] == [337, 767, 637]
    assert all(float(row["co_g"]) > 0 for row in export(config, "emissions", "--every", "1h"))


def test_hebron_clips_a_b4_co_cell(tmp_path):
    rows = export(replay(tmp_path, "hebron", "--co-sensor", "b4"), "readings")
    for row, printed in zip(rows, survey(), strict=True):
        co_ppm = float(printed["co_ppm"])
        if not 5.5 < co_ppm < 9:  # where it clips depends on the cell and the temperature
            assert ("co_ppb:saturated" in row["flags"]) == (co_ppm >= 9), printed


def test_moers(tmp_path):
    config = replay(tmp_path, shared_file("traffic/moers_radar_per_vehicle_2016.txt"))
    total = Counter()
    for row in export(config, "traffic"):
        for column in ("total", "direction_0", "direction_1", "rigid_truck", "articulated_truck"):
            total[column] += int(row[column])
    assert total == {
        "total": 14_152,
        "direction_0": 5_803,
        "direction_1": 8_349,
        "rigid_truck": 249 - 113,
        "articulated_truck": 113,
    }
