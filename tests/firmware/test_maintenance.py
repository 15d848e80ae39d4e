"""Maintenance mode, and calibrations on the flash, in the whole firmware."""

import json
import textwrap

import pytest

from kerbwatch_sim._folder import Folder
from kerbwatch_sim.faults import Faults
from kerbwatch_sim.gas_kit import GasKit
from tests.support.kerbside import OFFLINE
from tests.support.managed import beside_the_firmware
from tests.support.micropython import Ending, run_on_board, steady_world

pytestmark = pytest.mark.slow


AIR = {"no2_ppb": 100, "o3_ppb": 40, "h2s_ppb": 2, "laeq_db": 60, "la90_db": 60}
HELPERS = """
async def call(command, **args):
    reply = await station.commands.answer({"command": command, "args": args}, True)
    return reply.get("result") if reply["ok"] else reply["error"]
async def save(name, gain=2, serial="9000000730"):
    return await call("calibration_save", id=name, channel="no2_ppb", serial=serial, gain=gain,
        offset=-10, by="t", note="", unix_s=1, valid_s=9, points=[])
async def minutes(count):
    await asyncio.sleep(60 * count)
    return station.recorder.latest
def flagged(record):
    return sorted(name for name, flags in record.flags.items() if "maintenance" in flags)
"""


def boot(folder, steps, air=AIR, **settings):
    world, settings = steady_world(air, has_counter=False), {**OFFLINE, **settings}
    steps = HELPERS + textwrap.dedent(steps)
    return beside_the_firmware(folder, steps, world, settings=settings).reports


def test_a_pulled_cable_times_out_and_the_alarm_comes_back(tmp_path):
    reports = boot(
        tmp_path,
        """
        await minutes(1.5)
        report((await call("sensors"))["alarm"])
        await call("maintenance_begin", channel="no2_ppb")
        for wait in (1, 28, 3.5):
            report([flagged(await minutes(wait)), machine.Pin(21).value()])
        report([await call("signal", channel="no2_ppb", after_ms=0), await save("late")])
        """,
        AIR | {"h2s_ppb": 500},
        alarm={"quiet_s": 0},
    )
    gases = ["h2s_alarm_percent", "h2s_ppb", "no2_ppb", "o3_ppb"]
    assert reports[:4] == [True, [gases, 0], [gases, 0], [[], 1]]
    assert "timed out" in reports[4][0]
    assert "not in maintenance" in reports[4][1]


def test_a_restart_does_not_end_maintenance(tmp_path):
    boot(tmp_path, 'await call("maintenance_begin", channel="laeq_db")')
    during, after = boot(tmp_path, "for wait in (2, 17): report(flagged(await minutes(wait)))")
    assert (during, after) == (["la10_db", "la90_db", "laeq_db", "lafmax_db"], [])


def test_a_calibration_belongs_to_one_cell_with_its_constants(tmp_path):
    saved = boot(
        tmp_path,
        """
        await call("maintenance_begin", channel="no2_ppb")
        report([await save("a"), await save("a", 3), await save("b", 3)])
        report([await save("c", 9), await save("c", serial="other")])
        await call("calibration_withdraw", id="b", by="t", reason="", unix_s=1)
        """,
    )
    assert [(each["version"], each["gain"]) for each in saved[0]] == [(1, 2), (1, 2), (2, 3)]
    assert "no working sensor" in saved[1][0]
    assert "not the serial number" in saved[1][1]
    cells = json.loads((tmp_path / "board" / "settings.json").read_text())["cells"]
    read = """
        await minutes(2.5)
        record = station.log.read(station.log.next_seq - 1, 1, 999)[0]
        report([record.get("no2_ppb"), record.calibrations])
    """
    for change, no2_ppb, named in (
        ({"serial": "new"}, 100, {}),
        ({"mv_per_ppb": 0.2591}, 100, {}),
        ({"every_s": 7}, 190, {"no2_ppb": "a"}),
    ):
        changed = [cell | change if cell["gas"] == "no2" else cell for cell in cells]
        assert boot(tmp_path, read, cells=changed) == [[pytest.approx(no2_ppb, abs=1.5), named]]


STORE = """
from station.calibrations import Calibrations
store = Calibrations()
def add(name, channel="no2_ppb"):
    store.add({"id": name, "channel": channel, "serial": "1", "constants": "", "withdrawn": None,
        "note": "x" * 900})
"""


def test_a_power_cut_at_any_write_leaves_the_old_or_the_new(tmp_path):
    script = STORE + "report([e['id'] for e in store.entries])\nadd(str(len(store.entries)))"
    run_on_board(tmp_path, script)
    counts = []
    for operation in range(1, 200):
        faults = Faults(power_cut_at_flash_operation=operation)
        run = run_on_board(tmp_path, script, faults=faults, ends=None)
        assert run.value == [str(number) for number in range(len(run.value))]
        counts.append(len(run.value))
        if run.ending is Ending.RETURNED:
            break
    assert len(counts) > 2
    assert counts == sorted(counts)
    assert counts[0] == 1
    assert len(run_on_board(tmp_path, script).value) == counts[-1] + 1


def test_a_long_history_keeps_what_is_in_force_and_is_told_in_turn(tmp_path):
    script = """
add("first", "co_ppb")
for number in range(42):
    add(str(number))
for _ in range(2):
    report(sorted({e["id"] for _ in range(40) for e in store.for_status()["calibrations"]}))
"""
    kept = sorted(["first", *map(str, range(3, 42))])
    assert run_on_board(tmp_path, STORE + script).reports == [kept, kept]


def test_simulated_cells_drift(tmp_path):
    boot(tmp_path, "await minutes(1)")
    GasKit(Folder(tmp_path / "board").path).wear("no2_ppb", drift_per_day=1440)
    first, later = boot(tmp_path, "for _ in 'ab': report((await minutes(10)).get('no2_ppb'))")
    assert later - first == pytest.approx(10, abs=1)
