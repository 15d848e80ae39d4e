"""What a user can see of stored data. A release's fixtures keep it, and later ones must match."""

import json
import lzma
from contextlib import closing

from kerbwatch.files.config_file import load_config
from kerbwatch.server.store.alerts import recent_alerts
from kerbwatch.server.store.database import open_database
from kerbwatch.server.store.reader import Reader
from kerbwatch.server.store.rollups import Rollups
from kerbwatch_sim.world import Pass
from tests.support.edge import export
from tests.support.managed import WatchingEdge, beside_the_firmware
from tests.support.micropython import steady_world
from tests.support.processes import kerbwatch

AIR = {
    "co_ppb": 800,
    "no2_ppb": 100,
    "o3_ppb": 40,
    "voc_ppb": 150,
    "pm25_ugm3": 12,
    "laeq_db": 66,
    "temperature_c": 20,
    "pressure_hpa": 1005,
}


def world():
    passes = [Pass(20.0 * n, n % 2, ("car", "bus", "truck")[n % 3], 30 + n, 5.5) for n in range(40)]
    return steady_world(AIR, passes)


def pack(source, target):
    target.write_bytes(lzma.compress(source.read_bytes()))


def unpack(source, target):
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(lzma.decompress(source.read_bytes()))


def edge_view(config_path):
    def listed(*command):
        return json.loads(kerbwatch(*command, "--config", config_path, "--json").stdout)

    config = load_config(config_path)
    view = {kind: export(config_path, kind) for kind in ("readings", "traffic", "emissions")}
    view |= {"set_aside": listed("set-aside"), "calibrations": listed("calibrate", "list")}
    with closing(open_database(config.data_dir)) as db:
        view["alerts"] = [alert.document() for alert in recent_alerts(db, None, 100)]
        rollups = Rollups(Reader(db), "a", config.site("a").timezone, max_stale_hours=0)
        view["hours"] = [[hour.start, hour.mean("no2_ppb")] for hour in rollups.hours()]
    return view


def station_view(folder, broker, settings):
    """Boots the flash in `folder`/board with those settings, and returns what it then sends."""
    settings = settings | {"broker": settings["broker"] | {"port": broker.port}}
    with WatchingEdge(broker.port) as edge:
        beside_the_firmware(
            folder, "await asyncio.sleep(200)", world(), broker_port=broker.port, settings=settings
        )
    statuses = edge.heard["status"]
    calibrations = {each["id"]: each for one in statuses for each in one.get("calibrations", ())}
    logs = sorted({message["log"] for message in edge.heard["records"]})
    return {"logs": logs, "records": edge.records(), "calibrations": calibrations}
