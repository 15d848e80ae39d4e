import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer
from rich.console import Console

from kerbwatch.cli._output import (
    JsonOption,
    new_app,
    note,
    print_json,
    print_table,
    start_logging,
    stop_signal,
)
from kerbwatch.cli._table_options import with_table_options
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions
from kerbwatch.server.store.stations import station_statistics

if TYPE_CHECKING:
    from kerbwatch.server.web.context import Edge
    from kerbwatch_sim.launcher import SimulatedStation

app = new_app()


def _stored(edge: "Edge") -> dict[str, int]:
    with edge.reader() as reader:
        return {each.name: each.records for each in station_statistics(reader.db)}


def _follow(edge: "Edge", stations: Sequence["SimulatedStation"], stop: threading.Event) -> bool:
    """Returns True once every station has played its world out, False when stopped before."""
    with Console(stderr=True).status("Starting the stations") as status:
        while not all([station.wait(0) for station in stations]):  # noqa: C419 (any may have crashed)
            status.update(f"{sum(_stored(edge).values()):,} records stored")
            if stop.wait(0.25):
                return False
    return True


@app.command()
@with_table_options
def demo(
    table_options: TableOptions,
    scenario: Annotated[
        str, typer.Option(help="street, hebron, or your own table of readings or of vehicles.")
    ] = "street",
    data_dir: Annotated[Path, typer.Option(help="Where to keep the data.")] = Path("demo-data"),
    hours: Annotated[
        float | None,
        typer.Option(
            min=0, max=8784, help="Hours of history to fill in (street: 6), or of a replay to play."
        ),
    ] = None,
    exit_when_done: Annotated[
        bool, typer.Option("--exit", help="Stop once those hours are stored.")
    ] = False,
    co_sensor: Annotated[
        Literal["b4", "dgs"] | None, typer.Option(help="Fit this CO sensor, not the scenario's.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Run a broker, the edge and simulated stations with the real firmware."""
    from kerbwatch.server.demo import running_stations, write_config
    from kerbwatch.server.service import running_edge
    from kerbwatch_sim.scenarios import load_scenario

    start_logging()
    loaded = load_scenario(
        scenario,
        now=int(time.time()),
        hours=hours,
        endless=not exit_when_done,
        table_options=table_options,
    )
    for line in loaded.notes:
        note(line)
    worlds = [replace(world, co_sensor=co_sensor or world.co_sensor) for world in loaded.worlds]
    config_path = write_config(data_dir, worlds, watched=not exit_when_done)
    stop = stop_signal()
    with running_edge(config_path) as edge, running_stations(edge, worlds) as stations:
        if not exit_when_done:
            print_address = note if as_json else lambda text: print(text, flush=True)
            print_address(f"The live page is at {edge.url} (Ctrl-C stops the demo)")
        finished = _follow(edge, stations, stop)
        if not exit_when_done:
            stop.wait()
        stored = _stored(edge)
    if as_json:
        print_json({"config": str(config_path), "records": stored})
    else:
        print_table(["Station", "Records stored"], list(stored.items()))
        print(f"Try: kerbwatch export readings --config {config_path} --every 1h")
    if exit_when_done and not finished:
        raise KerbwatchError("stopped before the end; the same command goes on from here")
