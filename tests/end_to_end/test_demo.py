import json
import re
import signal
import subprocess
from collections import Counter

import httpx
import pytest

from tests.support.edge import export
from tests.support.processes import KERBWATCH, kerbwatch, wait_until

pytestmark = pytest.mark.slow


def test_the_demo_fills_in_history_serves_it_and_stops_cleanly(tmp_path):
    command = [*KERBWATCH, "demo", "--hours", "0.25", "--data-dir", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url = re.search(r"http://\S+", demo.stdout.readline())[0]

            def filled_in():
                stations = httpx.get(url + "api/stations", timeout=30).json()
                return all(station["records"] >= 15 for station in stations) and stations

            stations = wait_until(filled_in, "the history", 120)
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 0
    assert [station["configured"] for station in stations] == [True] * 3
    wanted = {"co_ppb", "voc_ppb", "no2_ppb", "h2s_ppb", "o3_ppb", "laeq_db", "temperature_c"}
    assert all(wanted <= set(station["latest"]["values"]) for station in stations)


def test_a_second_run_stores_no_minute_twice(tmp_path):
    demo = ["demo", "--hours", "0.25", "--exit", "--json", "--data-dir", tmp_path]
    assert list(json.loads(kerbwatch(*demo).stdout)["records"].values()) == [15] * 3
    kerbwatch(*demo)
    rows = export(tmp_path / "kerbwatch.toml", "readings")
    assert set(Counter((row["station"], row["time"]) for row in rows).values()) == {1}


def test_the_demo_keeps_out_of_a_real_installation(tmp_path):
    (tmp_path / "kerbwatch.toml").write_text("[stations.real]\n")
    done = kerbwatch("demo", "--exit", "--data-dir", tmp_path, check=False)
    assert done.returncode == 1
    assert "not written by the demo" in done.stderr
    assert (tmp_path / "kerbwatch.toml").read_text() == "[stations.real]\n"
