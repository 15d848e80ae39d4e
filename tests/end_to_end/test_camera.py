import json
import time
from contextlib import ExitStack
from itertools import count

import pytest

from kerbwatch_sim.launcher import SimulatedStation
from kerbwatch_sim.world import Frame, World
from tests.edge.camera.footage import labels
from tests.edge.camera.wires import cable, running_counter
from tests.support.edge import EdgeProcess, StoredEdge, export, message, record
from tests.support.needs import shared_file
from tests.support.processes import kerbwatch, wait_until

pytestmark = pytest.mark.slow


ROAD_KM = 2.0


def test_a_real_clip_becomes_vehicles_and_emissions_in_the_store(tmp_path, broker):
    path, line, _, truth = labels("motorway_degirum")
    model = shared_file("camera/yolox_nano.onnx")
    site = {"road_length_km": ROAD_KM, "speed_limit_kmh": 100}
    with ExitStack() as stack:
        station_end, counter_end = stack.enter_context(cable())
        edge = stack.enter_context(EdgeProcess(tmp_path, broker, stations={"a": site}))
        # A world that starts now runs in real time. It has no vehicles of its own.
        air = {"temperature_c": 20, "humidity_percent": 50}
        frames = (Frame(start, 10, air, ()) for start in count(int(time.time()) // 10 * 10, 10))
        world = World("a", frames, tuple(air), record_seconds=10)
        stack.enter_context(
            SimulatedStation(
                world,
                tmp_path / "board",
                "127.0.0.1",
                broker.port,
                settings={"counter": {"every_s": 3}},
                rs485_port=station_end,
            )
        )
        wait_until(edge.intervals, "the station's first record", 120)
        options = ("--source", path, "--line", ",".join(map(str, line)), "--model", model)
        stack.enter_context(running_counter(tmp_path, *options, "--port", counter_end))

        log = tmp_path / "counter.log"
        wait_until(lambda: "no_frames" in log.read_text().partition("seeing")[2], "the end", 180)
        ended_s = time.time()
        wait_until(lambda: edge.intervals()[-1].start + 10 > ended_s, "the last record", 120)

    vehicles = export(edge.config_path, "vehicles")
    assert [(row["direction"], row["class"]) for row in vehicles] == [("0", "car")] * len(truth)

    # Before the counter starts and after the clip ends, the road is not counted, and not empty.
    traffic = export(edge.config_path, "traffic")
    assert [traffic[0]["total"], traffic[0]["flags"]] == ["", "not_counted;bus_fault"]
    assert "no_frames" in traffic[-1]["flags"]
    # The seconds seen are left to test_live.py: on a busy machine this board runs unevenly.

    factor = kerbwatch("factors", "get", "emep-2019", "car", "nox", "--speed", 100, "--json")
    expected_g = json.loads(factor.stdout)["g_per_km"] * ROAD_KM * len(truth)
    emitted = [row["nox_g"] for row in export(edge.config_path, "emissions")]
    assert sum(float(grams) for grams in emitted if grams) == pytest.approx(expected_g, rel=1e-3)


def test_the_edge_scales_a_partly_seen_minute_by_its_coverage(tmp_path):
    edge, cars = StoredEdge(tmp_path), [[second, 0, "car", None, None] for second in range(5)]
    edge.send(message(record(1, counted_seconds=15, vehicles=cars)))
    (traffic,) = export(edge.config_path, "traffic")
    assert [traffic[key] for key in ("total", "coverage", "flow_per_hour")] == ["5", "0.25", "1200"]
    (emitted,) = export(edge.config_path, "emissions")
    assert float(emitted["nox_g_per_hour"]) == pytest.approx(240 * float(emitted["nox_g"]))
