"""Keeps what this version stores as fixtures: python -m tests.releases.snapshot VERSION"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from kerbwatch.server.ingest.inbox import Delivery
from kerbwatch.server.store.alerts import raise_alert
from kerbwatch.server.store.rollups import RollupWorker
from tests.releases.views import edge_view, pack, station_view, world
from tests.support.calibrations import cell_record, register, withdraw
from tests.support.edge import START, StoredEdge, message
from tests.support.managed import KEY, beside_the_firmware
from tests.support.processes import mosquitto

_OFFLINE_MINUTES = 14
_CALIBRATE_AND_RECORD = f"""
async def call(command, **args):
    reply = await station.commands.answer({{"command": command, "args": args}}, True)
    assert reply["ok"], reply
await asyncio.sleep(120)
await call("maintenance_begin", channel="no2_ppb")
await call("calibration_save", id="kerb-1", channel="no2_ppb", serial="9000000730", gain=1.25,
    offset=-10, by="technician", note="", unix_s=1_750_032_120, valid_s=180 * 86_400, points=[])
await call("maintenance_end")
await asyncio.sleep({_OFFLINE_MINUTES * 60 - 110})
"""
_EDGE_SETTINGS = {
    "version": 1,
    "retention_days": 3650,
    "mqtt": {"host": "127.0.0.1", "port": 1883, "username": "edge", "password": "not a secret"},
    "web": {"port": 8080, "users": {"ops": "not a secret either"}},
    "influx": {"url": "http://127.0.0.1:8428"},
    "alerts": {"hold_s": 600},
    "stations": {
        "a": {"title": "ولیعصر", "timezone": "Asia/Tehran", "factors": "tehran-1997"},
        "bench": {"road_length_km": 0.5, "class_lengths_m": {"van": 5.2}},
    },
}


def keep_station(scratch, kept):
    beside_the_firmware(scratch, _CALIBRATE_AND_RECORD, world(), settings={"key": KEY})
    for name in ("flash.img", "state.json"):
        pack(scratch / "board" / name, kept / f"{name}.xz")
    settings = shutil.copy(scratch / "board/settings.json", kept)
    with mosquitto(scratch) as broker:
        view = station_view(scratch, broker, json.loads(Path(settings).read_text()))
    return view | {"records": view["records"][:_OFFLINE_MINUTES]}


def keep_edge(scratch, kept, station):
    edge = StoredEdge(scratch, **_EDGE_SETTINGS)
    status = json.dumps({"online": True, "calibrations": list(station["calibrations"].values())})
    edge.committer.commit([Delivery("bench", "status", status.encode())], START)
    edge.send(message(*station["records"], log=station["logs"][0]), station="bench")
    register(edge, "withdrawn")
    withdraw(edge, "withdrawn")
    register(edge, "in-force", applies_from=START + 1500)
    cars = [[5, 0, "car", 31.5, 4.2], [9, 1, "truck", None, None]]
    odd = [cell_record(41, seconds=0), cell_record(42, start=None), cell_record(43, start=START)]
    edge.send(message(*[cell_record(seq, vehicles=cars) for seq in range(1, 41)], *odd))
    raise_alert(edge.db, ("a", "h2s", ""), "critical", "H₂S detected: 400 ppb", START)
    RollupWorker(edge.config, edge.reader).catch_up()
    edge.db.close()
    pack(scratch / "data/kerbwatch.sqlite", kept / "kerbwatch.sqlite.xz")
    shutil.copy(edge.config_path, kept)
    return edge_view(edge.config_path)


def main(version):
    kept = Path(__file__).with_name(version)
    kept.mkdir()  # a release's fixtures never change
    with tempfile.TemporaryDirectory() as name:
        station = keep_station(Path(name), kept)
        expected = {"station": station, "edge": keep_edge(Path(name), kept, station)}
    (kept / "expected.json").write_text(json.dumps(expected, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
