"""Starts the simulated stations beside a running edge, and follows them."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from kerbwatch.server.demo.folder import still_to_play
from kerbwatch.server.web.context import Edge
from kerbwatch_sim.launcher import SimulatedStation
from kerbwatch_sim.world import World


@contextmanager
def running_stations(edge: Edge, worlds: Sequence[World]) -> Iterator[list[SimulatedStation]]:
    """Each run gets new boards: the edge's database alone says where the last one ended."""
    with edge.reader() as reader:
        unplayed = [rest for world in worlds if (rest := still_to_play(world, reader))]
    broker = edge.config.broker_connection()
    with ExitStack() as stack:
        boards = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="kerbwatch-")))
        stations = []
        for number, world in enumerate(unplayed):
            station = SimulatedStation(world, boards / str(number), broker.host, broker.port)
            stack.callback(station.stop)
            station.start()
            stations.append(station)
        yield stations
