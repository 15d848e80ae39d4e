"""What a station-year takes on disk, with every part fitted and 20,000 vehicles a day.

The real firmware records one simulated day. That day is stored 365 times under new dates, with
its vehicles redrawn to the wanted number. Rows are packed one by one, so repeats gain nothing.
"""

import json
import random
import re
import tempfile
from contextlib import closing
from pathlib import Path

from kerbwatch.files.config_file import load_config
from kerbwatch.server.store.codec import Codec
from kerbwatch.server.store.database import DATABASE_NAME, open_database
from kerbwatch.server.store.rollups import RollupWorker
from tests.support.edge import LOG, START, StoredEdge
from tests.support.processes import kerbwatch

VEHICLES_A_DAY = 20_000
MINUTES_A_DAY = 1440


def firmware_day(folder):
    """Each record without its number, time and vehicles; and every vehicle without its second."""
    kerbwatch("demo", "--hours", "24", "--exit", "--data-dir", folder)
    with closing(open_database(load_config(folder / "kerbwatch.toml").data_dir)) as db:
        rows = db.execute("SELECT sent FROM records WHERE station_id = 1 ORDER BY seq").fetchall()
    sent = [Codec().decompress(blob).decode() for (blob,) in rows]
    middles = [text[text.index('"seconds"') : text.index('"vehicles":[')] for text in sent]
    return middles, re.findall(r'\[\d+,([01],"[^\]]*)\]', "".join(sent))


def main():
    chance = random.Random(1)
    with tempfile.TemporaryDirectory() as name:
        middles, vehicles = firmware_day(Path(name) / "demo")
        edge = StoredEdge(Path(name))
        for day in range(365):
            passes = [[] for _ in range(MINUTES_A_DAY)]
            for second in sorted(chance.choices(range(86_400), k=VEHICLES_A_DAY)):
                passes[second // 60].append(f"[{second % 60},{chance.choice(vehicles)}]")
            records = [
                f'{{"seq":{n + 1},"start":{START + 60 * n},{middles[n % len(middles)]}'
                f'"vehicles":[{",".join(own)}]}}'
                for n, own in enumerate(passes, start=day * MINUTES_A_DAY)
            ]
            for first in range(0, MINUTES_A_DAY, 360):
                listed = ",".join(records[first : first + 360])
                payload = f'{{"v":1,"log":"{LOG}","oldest":1,"records":[{listed}]}}'
                edge.send(payload.encode(), now=START + 366 * 86_400)
        RollupWorker(edge.config, edge.reader).catch_up()
        assert edge.reader.last_id() == 365 * MINUTES_A_DAY
        edge.db.close()
        size = (Path(edge.config.data_dir) / DATABASE_NAME).stat().st_size
    example = json.loads(records[0])
    print(f"a station-year, {len(example['values'])} channels, {len(example['raw'])} raw signals:")
    print(f"  {size / 1e6:.0f} MB, {size / 365 / MINUTES_A_DAY:.0f} bytes a record")


if __name__ == "__main__":
    main()
