import pytest

from tests.support.edge import EdgeProcess, Publisher, message, record, victoria_points
from tests.support.processes import kerbwatch, wait_until

pytestmark = pytest.mark.slow


def test_two_edges_share_a_broker_and_a_store_and_a_station_moves(tmp_path, broker, victoria):
    def edge(name, *stations):
        (tmp_path / name).mkdir(exist_ok=True)
        return EdgeProcess(
            tmp_path / name,
            broker,
            mqtt={"port": broker.port, "only_listed": True},
            influx={"url": victoria.url},
            stations={station: {} for station in stations},
        )

    def statistics(edge):
        listed = edge.get("/api/stations").json()
        return {each["station"]: (each["records"], each["missing"]) for each in listed}

    def forwarded(station):
        return [
            seq for _, seq in victoria_points(victoria, "kerbwatch_readings_seq", station=station)
        ]

    backup = tmp_path / "north.sqlite"
    with (
        Publisher(broker.port, "a") as a,
        Publisher(broker.port, "b") as b,
        Publisher(broker.port, "mover") as mover,
    ):
        with edge("north", "a", "mover") as north, edge("south", "b") as south:
            for station in (a, b, mover):
                station.send(message(record(1), record(2), record(3)))
            assert (statistics(north), statistics(south)) == (
                {"a": (3, 0), "mover": (3, 0)},
                {"b": (3, 0)},
            )
            wait_until(lambda: forwarded("mover") == [1, 2, 3], "the first edge to forward")

        with edge("north", "a") as north, edge("south", "b", "mover") as south:
            # The station missed the old edge's ack of record 3, and so sends it to the new one too.
            assert mover.send(message(record(3), record(4), oldest=3))["seq"] == 4
            a.send(message(record(4), oldest=4))
            assert (statistics(north)["mover"], statistics(south)["mover"]) == ((3, 0), (2, 2))
            kerbwatch("backup", backup, "--config", north.config_path)
            kerbwatch("restore", backup, "--station", "mover", "--config", south.config_path)
            assert statistics(south) == {"b": (3, 0), "mover": (4, 0)}
            for each in (north, south):
                wait_until(
                    lambda e=each: not e.get("/healthz").json()["forwarding"]["waiting"], "it"
                )
    expected = {"a": [1, 2, 3, 4], "b": [1, 2, 3], "mover": [1, 2, 3, 4]}
    wait_until(lambda: {name: forwarded(name) for name in expected} == expected, "each point once")
