"""A station's calibrations, from its status to the registry and the page."""

import json
import time

import pytest
from playwright.sync_api import expect

from kerbwatch.server.ingest.inbox import Delivery
from kerbwatch.server.store.calibrations import calibrations
from tests.support.edge import START, EdgeProcess, Publisher, message, record

pytestmark = pytest.mark.slow


ENTRY = {"id": "zs-1", "channel": "no2_ppb", "serial": "77", "gain": 1.3, "offset": -40}
ENTRY |= {"by": "<b>technician</b>", "made": START, "due": START + 86_400}


def status(*entries):
    return json.dumps({"v": 1, "online": True, "calibrations": entries}).encode()


def test_repeats_and_bad_entries_change_nothing(stored):
    gone = ENTRY | {"withdrawn": {"at": START + 9, "by": "t", "reason": "leak"}}
    bad = [7, ENTRY | {"id": "x", "made": 2**60}, ENTRY | {"id": "y", "channel": "No"}]
    for told in ([*bad, ENTRY], [gone], [ENTRY, ENTRY | {"id": "zs-2"}]):
        stored.committer.commit([Delivery("a", "status", status(*told))], START)
    first, second = calibrations(stored.db, "a")
    assert (first.version, first.withdrawn.reason, first.model) == (1, "leak", None)
    assert (second.id, second.version, second.withdrawn) == ("zs-2", 2, None)


def test_the_page_shows_which_sensors_need_a_visit(tmp_path, page):
    now = int(time.time()) // 60 * 60 - 60
    in_force = {"calibrations": {"no2_ppb": "zs-1"}, "serials": {"no2_ppb": "77"}}
    stations = {
        "due": (now - 1, in_force),
        "swapped": (now + 86_400, {"serials": {"no2_ppb": "78"}}),
        "well": (now + 86_400, in_force),
    }
    with EdgeProcess(tmp_path) as edge:
        for name, (due, sensors) in stations.items():
            with Publisher(edge.broker_port, name) as publisher:
                publisher.publish("status", status(ENTRY | {"made": now - 9000, "due": due}))
                publisher.send(message(record(1, start=now, values={"no2_ppb": 21}, **sensors)))
        page.goto(edge.url)
        cards = page.locator("article.card")
        expect(cards).to_have_count(3, timeout=30_000)
        page.get_by_role("button", name="Need a visit").click()
        expect(cards.locator(".visit")).to_contain_text(["has been due", "NO₂: it was swapped"])
        expect(cards).to_have_count(2)
        cards.get_by_role("link", name="due").click()
        expect(page.get_by_text("by <b>technician</b>")).to_be_attached(timeout=30_000)
        expect(page.locator(".visit")).to_contain_text("NO₂: calibration has been due")
