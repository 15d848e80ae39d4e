"""How long `kerbwatch reprocess` takes over a station-year in which every record changes.

A record has 12 channels, 9 raw signals and 14 vehicles. Two gases get the costliest kind of model.
"""

import argparse
import hashlib
import resource
import tempfile
import time
from itertools import islice
from pathlib import Path

import numpy as np

from kerbwatch.models.calibration.entry import Basis, Calibration
from kerbwatch.server.store.calibrations import add_calibration
from kerbwatch.station.colocation.pairing import Pairs
from kerbwatch.station.colocation.regression import fit_model
from tests.benchmarks._load import Fleet
from tests.support.edge import START, StoredEdge, write_config
from tests.support.processes import kerbwatch

INPUTS = ("no2_we_mv", "no2_ae_mv", "o3_we_mv", "o3_ae_mv", "temperature_c", "humidity_percent")


def calibration(channel, start):
    signals = np.random.default_rng(1).normal([280] * 4 + [18, 55], [30] * 4 + [2, 5], (500, 6))
    pairs = Pairs(3600.0 * np.arange(500), signals, signals[:, 0] ** 2 / 2500)
    model, _, _ = fit_model(pairs, INPUTS, [4, 5], "quadratic")
    sensor = {"station": "s0", "channel": channel, "serial": "", "basis": (Basis(channel, ""),)}
    times = {"made": start, "applies_from": start, "due": START}
    return Calibration(id=channel, method="benchmark", by="-", model=model, **sensor, **times)


def digest(db):
    everything = hashlib.sha256()
    for sent, derived in db.execute("SELECT sent, derived FROM records ORDER BY id"):
        everything.update(sent + derived)
    return everything.digest()


def reprocess(edge, what):
    def cpu_s():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    cpu_before, began = cpu_s(), time.perf_counter()
    kerbwatch("reprocess", "--config", edge.config_path)
    wall_s = time.perf_counter() - began
    print(f"{what}: {wall_s:.1f} s, {cpu_s() - cpu_before:.1f} s of CPU", flush=True)


def main(days):
    start = START - days * 86_400
    with tempfile.TemporaryDirectory() as folder:
        edge = StoredEdge(Path(folder))
        messages = Fleet(1, start).messages(days * 1440, per_message=500)
        while group := [payload for _, payload in islice(messages, 10)]:
            edge.send(*group, station="s0")
        print(f"{edge.reader.last_id():,} records", flush=True)
        before = digest(edge.db)
        for channel in ("no2_ppb", "o3_ppb"):
            add_calibration(edge.db, calibration(channel, start))
        reprocess(edge, "after applying two calibrations")
        assert digest(edge.db) != before
        for channel in ("no2_ppb", "o3_ppb"):
            kerbwatch("calibrate", "withdraw", channel, "--config", edge.config_path)
        reprocess(edge, "after withdrawing them")
        assert digest(edge.db) == before
        print("every record is as it was, byte for byte")
        write_config(Path(folder), stations={"s0": {"road_length_km": 2.0}})
        reprocess(edge, "after changing the road's length")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    main(parser.parse_args().days)
