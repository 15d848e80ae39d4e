"""Commands, settings and updates, from the edge's own tools to a simulated station."""

import json
import time
from contextlib import contextmanager

import pytest
import serial

from kerbwatch.core.config import MqttSettings
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.station import rollout
from kerbwatch.station.client import NoAnswerError, RefusedError
from kerbwatch.station.credentials import Credentials
from kerbwatch.station.mqtt_client import MqttClient, WrongKeyError, seal_command
from kerbwatch.station.release import build_release
from kerbwatch.station.serial_client import SerialClient
from tests.simulators.stations import station
from tests.support.edge import write_config
from tests.support.managed import (
    KEY,
    Authority,
    WatchingEdge,
    edited_firmware,
    over_tls,
    tls_mosquitto,
)
from tests.support.micropython import steady_world
from tests.support.processes import kerbwatch, wait_until

pytestmark = pytest.mark.slow


@contextmanager
def managed(folder, broker, /, speed=1000, **settings):
    world = steady_world({"temperature_c": 20}, has_counter=False)
    (folder / "credentials").mkdir()
    (folder / "credentials" / "bench.json").write_text(json.dumps({"v": 1, "key": KEY}))
    with (
        WatchingEdge(broker.port) as edge,
        station(
            world, folder, broker.port, speed=speed, settings={"key": KEY, **settings}
        ) as running,
        MqttClient(MqttSettings(port=broker.port), "bench", KEY) as client,
    ):
        wait_until(lambda: edge.records(), "a first record")
        running.edge, running.client = edge, client
        running.config = write_config(folder, mqtt={"port": broker.port}, stations={"bench": {}})
        yield running


@pytest.fixture
def bench(tmp_path, broker, request):
    with managed(tmp_path, broker, getattr(request, "param", 1000)) as running:
        yield running


def reply_to(bench, payload):
    heard = bench.edge.heard["reply"]
    count = len(heard)
    bench.edge.publish("command", payload)
    reply = wait_until(lambda: heard[count:], "a reply")[0]
    return json.loads(reply["body"]) if "body" in reply else reply


def boots(bench):
    return bench._folder.log.read_text().count("[board] boot at")


@pytest.mark.parametrize("bench", [60], indirect=True)  # or the nonce would soon expire
def test_forged_and_replayed_commands_are_refused_even_after_a_reboot(bench):
    bench.client.call("restart")
    genuine = wait_until(
        lambda: [c for c in bench.edge.heard["command"] if b'nonce\\":\\"\\"' not in c], "it"
    )[-1]
    wait_until(lambda: bench.edge.heard["status"][-1].get("reset_reason"), "the restart")
    nonce = reply_to(bench, genuine)["nonce"]
    assert reply_to(bench, genuine)["stale"]

    request = {"id": 1, "nonce": nonce, "command": "identify"}
    good = seal_command(KEY, "bench", request)
    for forged in (
        seal_command("00" * 32, "bench", request),
        seal_command(KEY, "another-station", request),
        good | {"body": good["body"].replace("identify", "restart")},
        good | {"mac": ""},
        good | {"mac": None},
        request,
        [],
    ):
        assert reply_to(bench, json.dumps(forged))["refused"] == "wrong signature"
    assert reply_to(bench, b"\xff" + b"[" * 9000)["refused"]
    assert reply_to(bench, json.dumps(good))["ok"]
    repeat = reply_to(bench, json.dumps(good))
    assert not repeat["ok"] and repeat["earlier"]["result"]["station"] == "bench"
    assert bench.client.call("health")["refused_commands"] >= 11 and boots(bench) == 2
    with pytest.raises(RefusedError, match="only over USB"):
        bench.client.call("set_time", unix_ms=1_800_000_000_000)


def test_a_release_is_rolled_out_and_kept(bench, tmp_path):
    command = ["station", "update", "--all", "--config", bench.config, "--json"]
    command += ["--firmware", edited_firmware(tmp_path)]
    for result in ("updated", "unchanged"):
        outcome = {"station": "bench", "result": result, "error": None}
        assert json.loads(kerbwatch(*command).stdout) == {"stations": [outcome]}
    bench.stop()
    bench.start()
    assert bench.client.call("identify")["version"].startswith("next-")
    assert [record["seq"] for record in bench.edge.records()[:5]] == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("file", "old", "new", "why"),
    [
        ("commands/update.py", "import os", "import missing", "ImportError"),
        (
            "app.py",
            "    asyncio.run(",
            "    __import__('time').sleep(9999)\n    asyncio.run(",
            "it hung",
        ),
        ("drivers/wifi.py", "active(True)", "active(False)", "did not prove healthy"),
        ("recorder.py", "sensor.report(interval, record)", "pass", "did not prove healthy"),
    ],
    ids=["crashes", "hangs", "breaks_wifi", "breaks_a_sensor"],
)
def test_a_broken_release_rolls_back_and_is_not_retried(tmp_path, broker, file, old, new, why):
    with managed(tmp_path, broker, speed=3000) as bench, SerialClient(bench.console_path) as usb:
        release = build_release(
            edited_firmware(tmp_path, file, old, new), usb.call("identify")["mpy"]
        )
        with pytest.raises(KerbwatchError, match=f"rolled back: .*{why}"):
            rollout.update(usb, release, 100)
        assert bench.client.call("identify")["release"] is None
        with pytest.raises(RefusedError, match="failed here before"):
            rollout.update(bench.client, release)
        assert boots(bench) == 3


def test_a_release_that_arrived_wrong_is_not_run(bench):
    call = bench.client.call
    call("update_begin", release="0" * 64)
    with pytest.raises(RefusedError, match="inside the slot"):
        call("update_write", path="../main.py", offset=0, data="")
    call("update_write", path="station/app.mpy", offset=0, data="AAAA")
    with pytest.raises(RefusedError, match="not that release"):
        call("update_finish", release="0" * 64)


def test_settings_are_checked_tried_and_rolled_back(bench, tmp_path):
    file = tmp_path / "change.json"
    command = ["station", "settings", "bench", "--config", bench.config]
    for wrong, cause in [
        ({"record_s": 7}, "record_s must be"),
        ({"wifi": None, "broker": None}, "out of reach"),
        ({"key": None}, "cannot be changed"),
    ]:
        with pytest.raises(RefusedError, match=cause):
            rollout.configure(bench.client, wrong)
    with pytest.raises(KerbwatchError, match="rolled back"):
        rollout.configure(bench.client, {"broker": {"port": 1}}, 100)
    file.write_text('{"record_s": 30, "wifi": {"password": "sécret 🔑"}}', encoding="utf-16")
    assert "changed" in kerbwatch(*command, "--change", file).stdout
    assert bench.edge.records()[-1]["seconds"] == 30
    shown = json.loads(kerbwatch(*command, "--json").stdout)
    assert shown["key"] == shown["wifi"]["password"] == "(hidden)"
    assert rollout.configure(bench.client, shown) == "unchanged"


def test_the_key_is_rotated_even_if_the_reply_is_lost(bench, broker, mocker):
    credentials, mqtt = Credentials(bench.config, "bench"), MqttSettings(port=broker.port)
    mocker.patch.object(Credentials, "_finish_rotation", side_effect=NoAnswerError)
    with pytest.raises(NoAnswerError):
        credentials.rotate_key(bench.client)
    mocker.stopall()
    kerbwatch("station", "rotate-key", "bench", "--config", bench.config)
    with pytest.raises(WrongKeyError):
        bench.client.call("health")
    bench.stop()
    bench.start()
    with Credentials(bench.config, "bench").connect(mqtt) as client:
        assert client.call("identify")["station"] == "bench"
        assert all(client.key.encode() not in sent for sent in bench.edge.heard["command"])


def test_the_certificate_authority_is_rotated_remotely(tmp_path):
    old, new = Authority("old"), Authority("new")
    for name, authority in (("old.crt", old), ("new.crt", new)):
        (tmp_path / name).write_text(authority.pem, newline="\r\n")
    with (
        tls_mosquitto(tmp_path, old) as broker,
        managed(tmp_path, broker, **over_tls(broker, old)) as bench,
    ):
        both = ["--ca", tmp_path / "old.crt", "--ca", tmp_path / "new.crt"]
        kerbwatch("station", "trust", "bench", "--config", bench.config, *both)
        broker.kill()
        new.issue(tmp_path)
        broker.start()
        count = len(bench.edge.records())
        wait_until(lambda: len(bench.edge.records()) > count + 1, "records under the new one")
        assert rollout.configure(bench.client, {"broker": {"ca": new.pem}}, 100) == "changed"


def test_the_console_answers_people_and_survives_junk(tmp_path, broker):
    with managed(tmp_path, broker, speed=100) as bench:
        with serial.Serial(bench.console_path, timeout=30) as port:
            for line, says in [
                (b"identify", '"bench"'),
                (b"help", "the commands are"),
                (b"\xff\xfe", "not JSON"),
                (b'{"command": 5}', "must be given"),
                (b"x" * 17_000, "too long"),
            ]:
                port.write(line + b"\r\n")
                assert says in port.readline().decode()
            port.write(b'{"half typed')
        with SerialClient(bench.console_path) as usb:
            with pytest.raises(KerbwatchError, match="another program"):
                SerialClient(bench.console_path)
            with pytest.raises(RefusedError, match="cannot be right"):
                usb.call("set_time", unix_ms=5)
            usb.call("set_time", unix_ms=round(time.time() * 1000))
            assert usb.call("health")["clock_source"] == "console"
