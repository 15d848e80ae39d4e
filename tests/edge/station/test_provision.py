"""The real mpremote, against real MicroPython on a pseudo-terminal."""

import csv
import json

import pytest

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.station.prompt import Prompt
from kerbwatch.station.serial_client import SerialClient
from kerbwatch_sim.practice import PracticeBoard
from tests.edge.station.bench import (
    failures,
    fast_board,
    mpremote,
    provision,
    saved,
    station,
    status,
)
from tests.support.managed import edited_firmware
from tests.support.micropython import needs_micropython
from tests.support.processes import kerbwatch, wait_until

pytestmark = pytest.mark.slow


PLAIN = {"v": 1, "station": "practice", "record_s": 10, "sht4x": {}}


def call(board, command):
    with SerialClient(board.console_path) as client:
        return client.call(command)


def backlog(board, least):
    wait_until(lambda: call(board, "health")["backlog"] >= least, "records")
    return call(board, "health")["backlog"]


def log_ids(board):
    code = "import os; print(*{name[:8] for name in os.listdir('log')})"
    return mpremote(board, "exec", code, "+", "reset").split()


def test_from_a_blank_board_to_records_on_the_edge_and_on_to_another_name(tmp_path, deployment):
    needs_micropython()
    credentials = deployment.folder / "credentials"
    with deployment.broker, deployment.edge, PracticeBoard(tmp_path / "b", blank=True) as board:
        files = board.parts_path, board.wifi_path
        done = provision(board, *files, credentials / "a.json")
        assert (done["station"], done["log"], done["warnings"]) == ("a", "new", [])
        checks = status(board)
        assert {check["state"] for check in checks.values()} == {"ok"}, checks
        assert "laeq_db" in checks["Microphone"]["found"]  # the viper code runs

        update = station("update", "a", "--config", deployment.config_path)
        assert "unchanged" in update.stdout

        # Every record has been sent, so none is in the way, and none goes again under `b`.
        assert provision(board, *files, credentials / "b.json")["log"] == "new"
        on_flash = mpremote(board, "ls", "station").split()
        assert "app.mpy" in on_flash and not [name for name in on_flash if name.endswith(".py")]
    export = kerbwatch("export", "readings", "--config", deployment.config_path, "--station", "a")
    rows = list(csv.DictReader(export.stdout.splitlines()))
    assert rows and "no2" in export.stdout


def test_provisioning_again_keeps_the_log_and_other_files(tmp_path):
    serial = "شارع 🚦"
    settings = saved(tmp_path, "new", PLAIN | {"sht4x": {"serial": serial}})
    with fast_board(tmp_path) as board:
        before = backlog(board, 3)
        leftovers = """
import os
os.mkdir('slot-a'); os.mkdir('slot-a/station'); os.mkdir('calibration')
for name, text in (('slot-a/station/__init__.py', 'raise ValueError("an old update")'),
        ('slots.json', '{"slot": "slot-a"}'), ('calibration/no2.json', '1.07')):
    with open(name, 'w') as file:
        file.write(text)
"""
        mpremote(board, "exec", leftovers, "+", "reset")
        assert "an old update" in failures(status(board))["Firmware"]
        firmware = edited_firmware(tmp_path)
        done = provision(board, settings, "--firmware", firmware)
        assert done["log"] == "kept" and "only logs" in done["warnings"][0]
        assert call(board, "identify")["version"].startswith("next-")
        health = call(board, "health")
        assert health["backlog"] >= before and health["clock_source"] == "console"
        assert call(board, "settings")["sht4x"]["serial"] == serial
        assert mpremote(board, "cat", "calibration/no2.json") == "1.07"


def test_another_name_does_not_take_over_unsent_records_unasked(tmp_path):
    second, third = (saved(tmp_path, name, PLAIN | {"station": name}) for name in ("two", "three"))
    with fast_board(tmp_path) as board:
        before = backlog(board, 3)
        with pytest.raises(KerbwatchError, match=r"\d+ unsent records of practice, which would"):
            provision(board, second)
        assert "Firmware" not in failures(status(board))
        assert call(board, "identify")["station"] == "practice"
        first_log = log_ids(board)

        provision(board, second, "--unsent", "keep")
        assert backlog(board, 1) >= before and log_ids(board) == first_log
        provision(board, third, "--unsent", "discard")
        backlog(board, 1)
        assert set(log_ids(board)).isdisjoint(first_log)


@pytest.mark.parametrize("accident", ["power", "noise"])
def test_an_accident_while_copying_leaves_the_old_station_running(tmp_path, monkeypatch, accident):
    write = Prompt.write

    def write_badly(prompt, path, content):
        if path.endswith("link.mpy") and accident == "power":
            board.stop()
        write(prompt, path, content[1:] if path.endswith("link.mpy") else content)

    settings = saved(tmp_path, "new", PLAIN)
    with fast_board(tmp_path) as board:
        before = backlog(board, 1)
        with monkeypatch.context() as patch:
            patch.setattr(Prompt, "write", write_badly)
            with pytest.raises(KerbwatchError, match=r"lost the board|damaged on the way"):
                provision(board, settings)
        board.start()
        assert not failures(status(board))
        assert backlog(board, 1) >= before and "cells" in call(board, "settings")
        provision(board, settings)
        assert "cells" not in call(board, "settings")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sht4x": {"adress": 68}}, "change.json: sht4x.adress is not a setting"),
        ({"microphone": {"sd": 8}}, "change.json: microphone.sd uses GPIO 8, and so does i2c.sda"),
        ({"wifi": {"ssid": "kerb"}}, "change.json: wifi and broker need each other"),
        ({"pid": {"offset_mv": None}}, "change.json: pid.offset_mv is required"),
        ({"v": None}, "v is required"),
        ({"station": "other"}, "for different stations"),
        ({"sht4x": {"serial": "\ud83d"}}, "half of a character"),
    ],
)
def test_bad_settings_are_refused_before_the_port_is_opened(tmp_path, change, words):
    files = saved(tmp_path, "plain", PLAIN), saved(tmp_path, "change", change)
    with pytest.raises(KerbwatchError, match=words):
        station("provision", "--port", "no-such-port", *files)


def test_a_name_given_twice_does_not_silently_lose_a_part(tmp_path):
    path = tmp_path / "parts.json"
    path.write_text('{"v": 1, "station": "a", "dgs": [{"gas": "co"}], "dgs": [{"gas": "so2"}]}')
    with pytest.raises(KerbwatchError, match="'dgs' is given twice"):
        station("provision", "--check", path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_settings_are_read_as_windows_saves_them(tmp_path, encoding):
    path = tmp_path / "settings.json"
    text = json.dumps(PLAIN | {"station": "سلام-1"}, ensure_ascii=False, indent=2)
    path.write_text(text, encoding=encoding, newline="\r\n")
    done = station("provision", "--check", "--json", path)
    assert json.loads(done.stdout) == {"station": "سلام-1"}
