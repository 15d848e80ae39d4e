"""A technician's whole round: fit on stored signals, certify, apply, reprocess, withdraw."""

import json
import random
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from tests.support.calibrations import cell_record
from tests.support.edge import START, message
from tests.support.processes import kerbwatch

pytestmark = pytest.mark.slow


HOURS = 60
_chance = random.Random(1)
TRUE_PPB = [_chance.uniform(5, 80) for _ in range(HOURS)]


@pytest.fixture
def reference(stored, tmp_path):
    """The network's export: Rome's time, hour-ending, µg/m³. The first cell was another."""
    records = []
    for quarter in range(4 * HOURS):
        warmth = round(_chance.uniform(10, 30), 2)
        we_mv = 240 + 0.3 * TRUE_PPB[quarter // 4] + 0.5 * warmth
        fields = {
            "values": {"no2_ppb": 90.0 + quarter, "temperature_c": warmth},
            "raw": {"no2_we_mv": we_mv, "no2_ae_mv": 220 + _chance.random()},
        }
        if quarter < 8 or quarter == 41:
            fields["raw"]["no2_we_mv"] = 999
            fields |= {"serials": {"no2_ppb": "S0"}} if quarter < 8 else {}
            fields |= {"flags": {"no2_ppb": ["maintenance"]}} if quarter == 41 else {}
        records.append(cell_record(quarter + 1, start=START + 900 * quarter, seconds=900, **fields))
    stored.send(message(*records), now=START + 9 * 86_400)
    lines = ["Hour ending;NO2 (µg/m³)"]
    for hour, ppb in enumerate(TRUE_PPB, start=1):
        end = datetime.fromtimestamp(START + 3600 * hour, ZoneInfo("Europe/Rome"))
        lines.append(f"{end:%d/%m/%Y %H:%M};{ppb * 1.9125:.2f}".replace(".", ","))
    path = tmp_path / "<b>network.csv"
    path.write_text("\n".join(lines), encoding="cp1252")
    return path


def test_the_whole_round(stored, reference, tmp_path, page):
    def run(*arguments, **options):
        return kerbwatch(*arguments, "--config", stored.config_path, "--json", **options)

    before = stored.intervals()
    saved, certificate = tmp_path / "fit.json", tmp_path / "fit.html"
    done = run(
        *("calibrate", "fit", reference, "--station", "a", "--channel", "no2_ppb"),
        *("--timezone", "Europe/Rome", "--train-until", "2026-06-21 02:00"),
        *("--output", saved, "--certificate", certificate),
    )
    result = json.loads(done.stdout)
    assert (result["train"]["n"], result["test"]["n"]) == (38, 20)
    assert result["test"]["rmse"] < 0.01

    page.goto(certificate.as_uri())
    assert page.locator("figure .main-svg .scatterlayer .trace").count() == 5
    assert "<b>network.csv" in page.inner_text("body")
    assert "serial number S1" in page.inner_text("body")

    wrong = run("calibrate", "apply", saved, "--serial", "S0", check=False)
    assert "serial number S1, not S0" in wrong.stderr
    applied = run("calibrate", "apply", saved, "--from", "2026-06-01", "--by", "technician 7")
    [entry] = json.loads(applied.stdout)["calibrations"]
    assert (entry["serial"], entry["version"], entry["due"]) == ("S1", 1, "2026-12-18T20:00:00Z")
    run("reprocess")
    values = [interval.values["no2_ppb"] for interval in stored.intervals()[::4]]
    assert values == pytest.approx([90, 94, *TRUE_PPB[2:]], abs=0.02)
    sensor = json.loads(run("calibrate", "status").stdout)["sensors"][0]
    assert (sensor["state"], sensor["by"]) == ("calibrated", "technician 7")

    run("calibrate", "withdraw", entry["id"], "--reason", "wrong site")
    run("reprocess")
    assert stored.intervals() == before
    listed = kerbwatch("calibrate", "list", "--config", stored.config_path).stdout
    assert entry["id"] in listed
    assert "WITHDRAWN" in listed
