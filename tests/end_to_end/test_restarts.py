import time
from contextlib import ExitStack

import pytest

from kerbwatch_sim.launcher import SimulatedStation
from kerbwatch_sim.world import Frame, Pass, World
from tests.support.edge import START, EdgeProcess, victoria_points
from tests.support.processes import wait_until

pytestmark = pytest.mark.slow


def street(minutes):
    """Minute n has n % 7 cars."""
    for minute in range(minutes):
        cars = tuple(Pass(5 + 7 * n, n % 2, "car", 30, 4) for n in range(minute % 7))
        yield Frame(START + 60 * minute, 60, {"temperature_c": 20, "humidity_percent": 50}, cars)


def test_every_record_once_after_killing_edge_broker_and_store(tmp_path, broker, victoria):
    minutes = 400
    expected = [(START + 60 * minute, minute % 7) for minute in range(minutes)]
    with ExitStack() as stack:
        edge = stack.enter_context(EdgeProcess(tmp_path, broker, influx={"url": victoria.url}))
        world = World("a", street(minutes), ("temperature_c", "humidity_percent"))
        station = SimulatedStation(world, tmp_path / "board", "127.0.0.1", broker.port, speed=600)
        stack.callback(station.stop)
        station.start()

        def in_mid_run():
            before = len(edge.intervals())
            wait_until(lambda: len(edge.intervals()) > before + 10, "records to flow")
            return len(edge.intervals()) < minutes

        for victim in (victoria, edge, broker):
            assert in_mid_run(), "the run ended before every part had been killed"
            victim.kill()
            time.sleep(1)
            victim.start()
        assert station.wait(120)
        stored = [(each.start, len(each.record.vehicles)) for each in edge.intervals()]
        assert stored == expected

        def forwarded():
            points = victoria_points(victoria, "kerbwatch_traffic_count", station="a")
            return [(time_ms // 1000, count) for time_ms, count in points]

        wait_until(lambda: len(forwarded()) >= minutes, "the store to catch up")
        assert forwarded() == expected
