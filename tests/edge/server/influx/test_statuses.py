"""Answers that only InfluxDB 2 and Cloud give, neither of which can be installed from Debian."""

import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from kerbwatch.core.config import InfluxSettings
from kerbwatch.server.influx.forwarder import ForwardWorker
from kerbwatch.server.store.forwarding import add_correction, refused_count, settled_id
from tests.support.edge import START, message, record


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.answer(204)

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        if self.path.startswith("/api/v2/delete"):
            self.server.deletions.append(
                (self.path, self.headers["Authorization"], json.loads(body))
            )
            self.answer(self.server.delete_status)
            return
        numbers = [int(seq) for seq in re.findall(r"seq=(\d+)", body)]
        status = self.server.judge(numbers)
        self.server.requests.append((self.path, self.headers["Authorization"], numbers))
        if status == 204:
            self.server.stored += numbers
        self.answer(status)

    def answer(self, status):
        body = b"" if status == 204 else b'{"code": "invalid", "message": "because"}'
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        if self.server.retry_after:
            self.send_header("Retry-After", self.server.retry_after)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def store():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.stored, server.retry_after = [], [], None
        server.deletions = []
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def clock(mocker):
    clock = mocker.patch("kerbwatch.server.influx.forwarder.time").monotonic
    clock.return_value = 1000
    return clock


@pytest.fixture
def forwarder(stored, store, clock):
    stored.send(message(*map(record, range(1, 9))))
    url = f"http://127.0.0.1:{store.server_port}"
    worker = ForwardWorker(InfluxSettings(url, "city", "air", "s3cret"), stored.reader)
    worker.stopping.set()  # so that steps do not idle
    return worker


@pytest.mark.parametrize("status", [400, 401, 403, 404, 429, 500, 503])
def test_when_nothing_is_taken_the_data_is_kept_and_an_alarm_raised(
    store, forwarder, clock, status
):
    store.judge = lambda _: status
    forwarder.step()
    assert f"{status} because" in forwarder.problem.text
    assert "s3cret" not in forwarder.problem.text
    store.judge = lambda _: 204
    forwarder.step()
    assert store.stored == []
    clock.return_value += 11
    forwarder.step()
    assert (store.stored, forwarder.problem.text) == ([1, 2, 3, 4, 5, 6, 7, 8], None)
    assert store.requests[-1][:2] == (
        "/api/v2/write?org=city&bucket=air&precision=ms",
        "Token s3cret",
    )


@pytest.mark.parametrize("status", [429, 503])
def test_retry_after_is_obeyed(store, forwarder, clock, status):
    store.judge, store.retry_after = lambda _: status, "90"
    for seconds, requests in [(0, 1), (89, 1), (2, 2)]:
        clock.return_value += seconds
        forwarder.step()
        assert len(store.requests) == requests


def test_400_is_narrowed_down_to_the_bad_record(store, forwarder, stored):
    store.judge = lambda numbers: 400 if 6 in numbers else 204
    forwarder.step()
    assert store.stored == [1, 2, 3, 4, 5, 7, 8]
    assert (forwarder.sent_id, refused_count(stored.db)) == (8, 1)


def test_413_splits_the_batch(store, forwarder, stored):
    store.judge = lambda numbers: 413 if len(numbers) > 2 else 204
    forwarder.step()
    assert (store.stored, refused_count(stored.db)) == ([1, 2, 3, 4, 5, 6, 7, 8], 0)


def test_422_is_logged_and_not_resent_at_once(store, forwarder, caplog):
    store.judge = lambda _: 422
    forwarder.step()
    forwarder.step()
    assert (len(store.requests), forwarder.sent_id) == (1, 8)
    assert "422 because" in caplog.text


def run_for(forwarder, clock, seconds):
    for _ in range(seconds):
        forwarder.step()
        clock.return_value += 1


@pytest.mark.parametrize("status", [400, 422])
def test_a_passing_refusal_loses_nothing(store, forwarder, stored, clock, status):
    store.judge = lambda numbers: status if 6 in numbers else 204
    run_for(forwarder, clock, 30)
    assert 6 not in store.stored
    store.judge = lambda _: 204
    run_for(forwarder, clock, 120)
    assert (sorted(store.stored), refused_count(stored.db)) == ([1, 2, 3, 4, 5, 6, 7, 8], 0)
    assert settled_id(stored.db, forwarder.destination) < 6, "a crash could still take the retry"
    run_for(forwarder, clock, 60)
    assert settled_id(stored.db, forwarder.destination) == 8


@pytest.mark.parametrize("status", [400, 422])
def test_a_lasting_refusal_is_given_up_and_holds_up_nothing(
    store, forwarder, stored, clock, status
):
    store.judge = lambda numbers: status if 9 in numbers else 204
    for seq in (8, 9, 10):
        stored.send(message(record(seq)))
        forwarder.step()
    assert store.stored[-1] == 10
    run_for(forwarder, clock, 400)
    assert sum(9 in numbers for _, _, numbers in store.requests) == 4
    assert (settled_id(stored.db, forwarder.destination), refused_count(stored.db)) == (10, 1)


@pytest.mark.parametrize("status", [204, 405])
def test_a_reprocessed_period_is_deleted_if_possible_and_sent_again(
    store, forwarder, stored, status
):
    store.judge, store.delete_status = lambda _: 204, status
    add_correction(stored.db, "a", START + 60, START + 121)
    forwarder.step()
    assert (store.stored[8:], forwarder.problem.text) == ([2, 3], None)
    assert store.deletions[0] == (
        "/api/v2/delete?org=city&bucket=air",
        "Token s3cret",
        {
            "start": "2026-06-19T08:01:00Z",
            "stop": "2026-06-19T08:02:00.999Z",
            "predicate": '_measurement="kerbwatch_readings" AND station="a"',
        },
    )


def test_a_refused_deletion_is_reported_and_holds_up_no_live_record(
    store, forwarder, stored, clock
):
    store.judge, store.delete_status = lambda _: 204, 403
    add_correction(stored.db, "a", START, START + 1)
    forwarder.step()
    stored.send(message(record(9)))
    forwarder.step()
    assert store.stored[-1] == 9
    assert "allowed to delete" in forwarder.problem.text
    store.delete_status = 204
    clock.return_value += 31
    forwarder.step()
    assert (store.stored[-1], forwarder.problem.text) == (1, None)
