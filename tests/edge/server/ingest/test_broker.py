import json
import queue
import time
from contextlib import ExitStack

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.edge import EdgeProcess, message, record

PASSWORDS = {"a": "secret-of-station-a", "b": "secret-of-station-b"}


@pytest.fixture(scope="module")
def edge(tmp_path_factory):
    settings = {"passwords": PASSWORDS, "edge_password": "secret-of-the-edge"}
    edge = EdgeProcess(tmp_path_factory.mktemp("guarded"), embedded=settings)
    with edge:
        yield edge
    assert "secret" not in edge.log_path.read_text()


@pytest.fixture
def connect(edge):
    def connect(user, password, will=None):
        client = Client(CallbackAPIVersion.VERSION2, "same-id", reconnect_on_failure=False)
        client.events = queue.Queue()
        client.on_connect = lambda _, __, ___, code, ____: client.events.put(not code.is_failure)
        client.on_subscribe = lambda _, __, ___, codes, ____: client.events.put(codes[0] < 128)
        client.on_message = lambda _, __, got: client.events.put((got.topic, got.payload))
        if user:
            client.username_pw_set(user, password)
        if will:
            client.will_set(will, b"{}")
        client.connect("127.0.0.1", edge.broker_port)
        client.loop_start()
        stack.callback(client.loop_stop)
        stack.callback(client.disconnect)
        client.welcome = client.events.get(timeout=30)
        return client

    with ExitStack() as stack:
        yield connect


def subscribe(client, topic):
    client.subscribe(topic, 1)
    return client.events.get(timeout=30)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("user", "password", "will"),
    [
        (None, None, None),
        ("a", PASSWORDS["b"], None),
        ("a", None, None),
        ("c", "", None),
        ("a", PASSWORDS["a"], "kerbwatch/b/status"),
    ],
)
def test_who_is_turned_away(connect, user, password, will):
    assert not connect(user, password, will).welcome


def test_a_station_keeps_to_its_own_topics(edge, connect):
    b = connect("b", PASSWORDS["b"], "kerbwatch/b/status")
    b.publish("kerbwatch/b/status", b'{"online": true}', 1, retain=True).wait_for_publish(30)
    a = connect("a", PASSWORDS["a"])
    assert not connect("a", "a-wrong-password").welcome  # and with a's client id
    assert not subscribe(a, "kerbwatch/b/ack")
    assert not subscribe(a, "#")
    assert subscribe(a, "kerbwatch/a/ack")
    a.publish("kerbwatch/b/records", message(record(1)), 1)
    a.publish("kerbwatch/a/ack", b"forged", 1)
    a.publish("kerbwatch/a/records", message(record(1)), 1)
    topic, payload = a.events.get(timeout=30)
    assert (topic, json.loads(payload)["seq"]) == ("kerbwatch/a/ack", 1)
    assert (len(edge.intervals("a")), edge.intervals("b")) == (1, [])


def test_the_edge_tells_the_time(connect):
    a = connect("a", PASSWORDS["a"])
    assert subscribe(a, "kerbwatch/a/time")
    before_ms = time.time() * 1000
    for question in (b"what time is it?", b'{"nonce": 77}'):
        a.publish("kerbwatch/a/clock", question, 1)
    answer = json.loads(a.events.get(timeout=30)[1])
    assert answer["nonce"] == 77
    assert before_ms - 1 <= answer["unix_ms"] <= time.time() * 1000 + 1
