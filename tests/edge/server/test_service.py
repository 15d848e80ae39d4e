import json
import socket

import pytest

from tests.support.edge import LOG, EdgeProcess, Publisher, message, record
from tests.support.processes import kerbwatch, wait_until

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("embedded", [True, False], ids=["embedded", "mosquitto"])
def test_what_is_acked_survives_kill_9(tmp_path, request, embedded):
    broker = None if embedded else request.getfixturevalue("broker")
    with EdgeProcess(tmp_path, broker, stations={"silent": {}}) as edge:
        with Publisher(edge.broker_port) as station:
            ack = station.send(message(record(1), record(2, seconds=0), record(3)))
        assert ack == {"log": LOG, "seq": 3}
        edge.kill()
        heard, silent = edge.start().get("/api/stations").json()
        assert (heard["station"], heard["configured"], heard["records"]) == ("a", False, 2)
        assert heard["latest"]["values"] == {"co_ppb": 803}
        assert (silent["configured"], silent["latest"]) == (True, None)
        listed = kerbwatch("set-aside", "--config", edge.config_path, "--json")
        assert [entry["seq"] for entry in json.loads(listed.stdout)] == [2]
        edge.process.terminate()
        assert edge.process.wait(30) == 0
    assert "Traceback" not in edge.log_path.read_text()


def test_the_edge_may_start_before_its_broker(tmp_path, broker):
    broker.kill()
    with EdgeProcess(tmp_path, broker) as edge:
        health = edge.get("/healthz")
        assert health.status_code == 503
        assert "refused" in health.json()["problems"]["broker"]
        broker.start()
        wait_until(lambda: edge.get("/healthz").json()["status"] == "ok", "the edge to connect")
        with Publisher(broker.port) as station:
            assert station.send(message(record(1)))["seq"] == 1


@pytest.mark.parametrize(("port", "setting"), [("port", "[web]"), ("broker_port", "[broker]")])
def test_a_port_in_use_names_the_setting(tmp_path, port, setting):
    edge = EdgeProcess(tmp_path)
    with socket.create_server(("127.0.0.1", getattr(edge, port))):
        done = kerbwatch("serve", "--config", edge.config_path, check=False)
    assert done.returncode == 1
    assert setting in done.stderr
