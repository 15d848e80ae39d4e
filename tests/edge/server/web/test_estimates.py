import subprocess
import sys
import threading

import pytest
from msgspec import structs
from playwright.sync_api import expect

from kerbwatch.core.config import Site
from kerbwatch.server.estimates import Job
from kerbwatch.server.web.estimates import MAX_WAITING, Runner
from kerbwatch.studies.estimates import estimate
from tests.support.edge import START, EdgeProcess, StoredEdge
from tests.support.processes import wait_until
from tests.support.roadside import SITE, store_hours

JOB = Job("unused", "a", Site(), 0)


def runner(code, stopping=None, **options):
    return Runner(stopping or threading.Event(), [sys.executable, "-c", code], **options)


def notes_when_done(running, job=JOB):
    return wait_until(lambda: running.ask(job)[0], "the child").notes


@pytest.mark.slow
def test_the_page_shows_three_estimates(tmp_path, page):
    stored = StoredEdge(tmp_path, stations={"a": SITE})
    share = store_hours(stored, 60)
    stored.db.close()
    with EdgeProcess(tmp_path, stations={"a": SITE}) as edge:
        assert edge.get("/api/stations/a/estimates").json() == {"working": True, "estimates": None}
        page.goto(edge.url + "/#station=a")
        panel = page.get_by_label("Estimates", exact=True)
        expect(panel).to_contain_text("Metres north", timeout=150_000)
        for text in ("NO₂, measured and estimated", "Estimate of what the road adds", "NO₂: about"):
            expect(panel).to_contain_text(text)
        answer = edge.get("/api/stations/a/estimates").json()
        assert edge.get("/api/stations/nobody/estimates").status_code == 404
    assert not answer["working"]
    found = answer["estimates"]
    assert found["shares"][0]["low"] < share < found["shares"][0]["high"]
    (no2,) = found["comparisons"]
    upwind, _, downwind = (value - no2["background"] for value in no2["modelled"][-3:])
    assert len(no2["time"]) == 48
    assert downwind > 10 * upwind >= 0
    strongest = found["map"]["traces"][-3]
    assert min(x for x in strongest["x"] if x is not None) > -20  # the plume lies east of the road


def test_what_is_missing_is_said(stored):
    store_hours(stored, 3)
    found = estimate(Job(stored.config.data_dir, "a", Site(), START + 3 * 3600))
    assert (found.map, found.comparisons, found.shares) == (None, [], [])
    assert found.notes == [
        "no model of the road: set road_bearing_deg in [stations.a] to model its road",
        "no traffic share: it needs 48 hours of both gas and traffic",
    ]


def test_an_answer_is_kept_and_its_child_gives_way_to_the_service():
    code = "import json, os, sys; sys.stdin.read(); print(json.dumps({'notes': [str(os.nice(0))]}))"
    running = runner(code)
    assert int(notes_when_done(running)[0]) >= 10
    assert running.ask(JOB)[1] is False


def test_a_crowd_of_stations_starts_few_children_and_a_shutdown_ends_them(tmp_path):
    stopping, started = threading.Event(), tmp_path / "started"
    running = runner(
        f"import time; open({str(started)!r}, 'a').write('x'); time.sleep(600)", stopping
    )
    for number in range(1000):
        assert running.ask(structs.replace(JOB, station=str(number))) == (None, True)
    assert len(running._waiting) == MAX_WAITING
    wait_until(lambda: started.exists() and started.read_text(), "the first child")
    stopping.set()
    wait_until(lambda: not running._waiting, "the end of the work")
    assert started.read_text() == "x"


def test_a_child_that_hangs_or_fails_is_reported(caplog):
    for running in (runner("import time; time.sleep(600)", limit_s=0.1), runner("1 / 0")):
        assert "failed" in notes_when_done(running)[0]
    assert "limit of 0.1 s" in caplog.text
    assert "ZeroDivisionError" in caplog.text


def test_the_route_loads_no_model():
    code = "import sys, kerbwatch.server.web.estimates; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy", "kerbwatch.studies", "kerbwatch.files.tables"} & set(loaded)
