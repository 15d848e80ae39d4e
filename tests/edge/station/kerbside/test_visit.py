"""Whole visits, through the command, against the real firmware."""

import json
import signal
from statistics import fmean

import pytest

from kerbwatch.core.flags import usable
from tests.simulators.stations import station
from tests.support.edge import EdgeProcess
from tests.support.kerbside import STREET, street
from tests.support.managed import KEY
from tests.support.micropython import START
from tests.support.processes import kerbwatch, wait_until
from tests.support.terminal import Terminal

pytestmark = pytest.mark.slow


WORN = {"offset": 30, "sensitivity": 0.75}


def listed(*where):
    return json.loads(kerbwatch("calibrate", "list", "--json", *where).stdout)["calibrations"]


def test_a_worn_cell_reads_true_after_a_visit_with_no_network(bench, tmp_path):
    air = STREET | {"no2_ppb": 200}  # At 120 ppb, this wear would cancel out.
    with bench(world=street(air), wear={"no2_ppb": WORN}, speed=150) as kerb:
        words = ["calibrate", "zero-span", "NO2", "--span", "0.4ppm", "--port", kerb.port]
        with Terminal(*words, "--by", "technician 7") as terminal:
            for prompt, cylinder in (("zero air", {}), ("400.0 ppb of NO₂", {"no2_ppb": 400})):
                terminal.expect(prompt)
                terminal.expect("press Enter")
                kerb.kit.apply(cylinder)
                terminal.type()
                terminal.expect("until it is stable")
            terminal.expect("Error as found")
            terminal.expect("press Enter")
            kerb.kit.remove()
            terminal.type()
            terminal.expect("Save this calibration")
            terminal.type()  # A bare Enter is no answer.
            terminal.expect("Save this calibration")
            terminal.type("y")
            terminal.expect("Saved as zs-")
            assert terminal.finish() == 0
    later = street(air, seconds=(kerb.station.simulated_time - START) // 60 * 60 + 2 * 3600)

    with EdgeProcess(tmp_path) as edge, station(later, tmp_path, edge.broker_port) as running:
        assert running.wait(120)
        (entry,) = wait_until(lambda: listed("--config", edge.config_path), "the entry")
        intervals = edge.intervals("bench")
    assert (entry["by"], entry["place"], entry["version"]) == ("technician 7", "station", 1)
    as_found = [point["as_found"] for point in entry["evidence"]["points"]]
    assert as_found == pytest.approx([30, 330, 330], abs=5)

    good = [each for each in intervals if usable(each.flags.get("no2_ppb", ()))]
    after = [each for each in good if each.calibrations().get("no2_ppb") == entry["id"]]
    no2, o3 = (fmean(each.values[name] for each in after) for name in ("no2_ppb", "o3_ppb"))
    print(f"{len(after)} records: NO2 {no2:.1f} ppb of 200, O3 {o3:.1f} of 40")
    assert len(after) > 60
    assert no2 == pytest.approx(200, rel=0.03)
    assert o3 == pytest.approx(40, abs=6)  # It was 23 ppb high, through the NO₂ cell's error.
    assert min(each.values["co_ppb"] for each in intervals) < 50
    assert all(each.values["co_ppb"] > 750 for each in good)

    report = tmp_path / "report.html"
    period = ["--from", "2025-06-16", "--until", "2025-06-17", "--output", report]
    kerbwatch("report", "--config", edge.config_path, "--station", "bench", *period)
    assert "zero-span" in report.read_text()
    assert "technician 7" in report.read_text()


def test_a_script_calibrates_and_withdraws_through_the_edge(bench, tmp_path):
    (tmp_path / "credentials").mkdir()
    (tmp_path / "credentials" / "bench.json").write_text(json.dumps({"key": KEY}))
    world, wear = street({"laeq_db": 65, "lafmax_db": 65}), {"laeq_db": {"offset": -1.5}}
    with (
        EdgeProcess(tmp_path) as edge,
        bench(
            world=world, wear=wear, speed=60, broker_port=edge.broker_port, settings={"key": KEY}
        ) as kerb,
    ):
        config = ["--config", edge.config_path]
        unattended = ["--switch", kerb.switch, "--yes", "--json", "--station", "bench"]
        saved = json.loads(kerbwatch("calibrate", "zero-span", "mic", *config, *unattended).stdout)
        assert (saved["saved"], saved["offset"]) == (True, pytest.approx(1.5, abs=0.05))

        def newest_usable(calibrations):
            newest = edge.intervals("bench")[-1]
            wanted = newest.calibrations().get("laeq_db") == calibrations
            return wanted and usable(newest.flags.get("laeq_db", ())) and newest.values

        values = wait_until(lambda: newest_usable(saved["id"]), "a calibrated record")
        assert (values["laeq_db"], values["lafmax_db"]) == pytest.approx((65, 65), abs=0.2)
        kerbwatch("calibrate", "withdraw", saved["id"], *config, "--reason", "flat battery")
        assert listed(*config)[0]["withdrawn"]["reason"] == "flat battery"
        assert listed("--port", kerb.port)[0]["withdrawn"]["reason"] == "flat battery"
        values = wait_until(lambda: newest_usable(None), "a record without it")
        assert values["laeq_db"] == pytest.approx(63.5, abs=0.2)


def test_nothing_is_saved_unless_the_technician_says_so(bench):
    with bench(world=street({"laeq_db": 65, "no2_ppb": 20}), speed=60) as kerb:
        command = ["calibrate", "zero-span", "--port", kerb.port, "--json"]
        for words, error in (
            (["so2"], "It has: no2, microphone"),
            (["no2", "--span", "5"], "If the label says ppm"),
            (["no2", "--span", "1,000"], "no commas"),
        ):
            assert error in kerbwatch(*command, *words, check=False).stderr
        refused = kerbwatch(*command, "microphone", input="\n", check=False)
        assert (refused.returncode, json.loads(refused.stdout)["cause"]) == (1, "calibrator")
        kerb.kit.sound(94)
        declined = kerbwatch(*command, "microphone", input="\n\nn\n")
        assert json.loads(declined.stdout)["saved"] is False
        with Terminal(*command, "no2", "--span", "400") as terminal:
            terminal.expect("press Enter")
            terminal.process.send_signal(signal.SIGINT)
            terminal.expect("Nothing was saved")
            terminal.expect("flagged for 15 min")
            assert terminal.finish() == 130
        assert kerb.call("calibrations") == []
        with Terminal(*command, "no2", "--span", "400") as terminal:
            terminal.expect("press Enter")
            kerb.station.stop()
            terminal.type()
            terminal.expect("The station ends maintenance by itself")
            assert terminal.finish() == 1
