"""Records a second through Mosquitto into VictoriaMetrics: the edge, beside two references.

Every program gets the same records from the same broker, and all share the machine's cores. The
edge's time ends when every record is acked and forwarded.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.benchmarks._load import Fleet, Flood, publish_packets
from tests.support.edge import EdgeProcess, victoria_points
from tests.support.processes import mosquitto, victoria_metrics, wait_until

STATIONS = 100
RECORDS_EACH = 400
BATCH_RECORDS = 25  # as the firmware sends them
RUNS = 3
# The load arrives at once, so the broker must be allowed to hold all of it.
BROKER_SETTINGS = "allow_anonymous true\nmax_queued_messages 0\nmax_inflight_messages 1000"


def new_fleet(prefix):
    return Fleet(STATIONS, int(time.time()) // 60 * 60 - 20 * 86_400, prefix)


def reference_rate(broker, prefix, *store_url):
    packets, count = publish_packets(new_fleet(prefix).messages(RECORDS_EACH)), total_records()
    command = [sys.executable, "-m", "tests.benchmarks._references", str(broker.port), str(count)]
    with (
        subprocess.Popen([*command, *store_url], stdout=subprocess.PIPE) as program,
        Flood(broker.port) as flood,
    ):
        assert program.stdout.readline() == b"ready\n"
        began = time.perf_counter()
        flood.send(packets)
        assert program.stdout.readline() == b"done\n"
        return count / (time.perf_counter() - began)


def total_records():
    return STATIONS * RECORDS_EACH


def edge_rate(edge, fleet, per_message, records_each=RECORDS_EACH):
    packets = publish_packets(fleet.messages(records_each, per_message))
    with Flood(edge.broker_port) as flood:
        began = time.perf_counter()
        flood.send(packets)
        flood.wait_for_acks(fleet)
        wait_until(lambda: not edge.get("/healthz").json()["forwarding"]["waiting"], "it", 900)
        return len(fleet.names) * records_each / (time.perf_counter() - began)


def holds_all(store, station):
    stored = victoria_points(store, "kerbwatch_readings_seq", station=station)
    return [seq for _, seq in stored] == list(range(1, RECORDS_EACH + 1))


def one_run(folder):
    rates = {}
    with mosquitto(folder, BROKER_SETTINGS) as broker, victoria_metrics(folder) as store:
        rates["ceiling"] = reference_rate(broker, "ceiling")
        rates["bridge"] = reference_rate(broker, "bridge", store.url)
        for name, per_message in (("single", 1), ("batched", BATCH_RECORDS)):
            (folder / name).mkdir()
            with EdgeProcess(folder / name, broker, influx={"url": store.url}) as edge:
                rates[name] = edge_rate(edge, new_fleet(name), per_message)
            wait_until(lambda name=name: holds_all(store, f"{name}0"), "the store to show them")
    return rates


def main():
    runs = []
    for _ in range(RUNS):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(one_run(Path(folder)))
    rate = {name: statistics.median(run[name] for run in runs) for name in runs[0]}
    print(f"{total_records():,} records from {STATIONS} stations, median of {RUNS} runs")
    for name, what in {
        "ceiling": "paho, only parsing JSON",
        "bridge": "paho, one synchronous write a message",
        "single": "the edge, one record a message",
        "batched": f"the edge, {BATCH_RECORDS} records a message",
    }.items():
        print(f"  {what}: {rate[name]:,.0f}/s, {rate[name] / rate['bridge']:.1f} × the bridge")


if __name__ == "__main__":
    main()
