"""The edge's memory, idle, with a large fleet and under overload; and its speed as data grows.

Memory is resident size, of the service and any child together. It needs Linux.
"""

import tempfile
import threading
import time
from contextlib import contextmanager
from pathlib import Path

from tests.benchmarks._load import Fleet, Flood, publish_packets
from tests.benchmarks.ingest import BATCH_RECORDS, BROKER_SETTINGS, edge_rate, new_fleet
from tests.support.edge import EdgeProcess
from tests.support.processes import mosquitto, victoria_metrics

LARGE_FLEET = 1000
OVERLOAD_ROUNDS = 11
RECORDS_A_ROUND = 500  # from each of 100 stations


def resident_mb(pid):
    try:
        children = [
            int(child)
            for listed in Path(f"/proc/{pid}/task").glob("*/children")
            for child in listed.read_text().split()
        ]
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    except OSError:  # it has just ended
        return 0
    return pages * 4096 / 1e6 + sum(map(resident_mb, children))


@contextmanager
def watched(edge):
    """Yields a list that fills with the edge's memory."""
    samples, done = [resident_mb(edge.process.pid)], threading.Event()

    def watch():
        while not done.wait(0.2):
            samples.append(resident_mb(edge.process.pid))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()


def cpu_s(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / 100


def large_fleet(folder, broker, store):
    """Two hours of backlog, and then one live minute, with the fleet's page open."""
    fleet = Fleet(LARGE_FLEET, int(time.time()) // 60 * 60 - 121 * 60, "fleet")
    sites = {name: {"title": name, "road_length_km": 0.5} for name in fleet.names}
    with EdgeProcess(folder, broker, influx={"url": store.url}, stations=sites) as edge:
        with watched(edge) as samples:
            edge_rate(edge, fleet, BATCH_RECORDS, records_each=120)
            for _ in range(6):
                time.sleep(10)
                edge.get("/api/stations").raise_for_status()
            live = [publish_packets([each]) for each in fleet.messages(1)]
            began_s = cpu_s(edge.process.pid)
            with Flood(broker.port) as flood:
                for packet in live:
                    flood.send(packet)
                    time.sleep(60 / LARGE_FLEET)
                flood.wait_for_acks(fleet)
            share = (cpu_s(edge.process.pid) - began_s) / 60
        print(f"{LARGE_FLEET:,} stations: at most {max(samples):.0f} MB")
        print(f"  each sending a record a minute: {share:.0%} of a core")


def overload(folder, broker, store):
    """Each round offers its records all at once, many times faster than they can be taken."""
    fleet, rates, peaks_mb = new_fleet("flood"), [], []
    with EdgeProcess(folder, broker, influx={"url": store.url}) as edge:
        edge.get("/api/stations").raise_for_status()
        time.sleep(3)
        print(f"idle: {resident_mb(edge.process.pid):.0f} MB")
        for _ in range(OVERLOAD_ROUNDS):
            with watched(edge) as samples:
                rates.append(edge_rate(edge, fleet, BATCH_RECORDS, RECORDS_A_ROUND))
            peaks_mb.append(max(samples))
    print(f"overload, {len(fleet.names) * RECORDS_A_ROUND:,} records a round:")
    print("  peak MB:", *(f"{peak:.0f}" for peak in peaks_mb))
    print("  records/s:", *(f"{rate:,.0f}" for rate in rates))
    print(f"  with ten times the stored data: {rates[10] / rates[1]:.0%} of the speed")


def main():
    for benchmark in (overload, large_fleet):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            with mosquitto(folder, BROKER_SETTINGS) as broker, victoria_metrics(folder) as store:
                benchmark(folder, broker, store)


if __name__ == "__main__":
    main()
