"""The parts, as seen on their wires. Written from data sheets, never from the drivers.

A sensor's module is named after its section of the station's settings, and has:

- `CHANNELS`: it is fitted in a world that gives any of these;
- `settings(world)`: that section, as its installer would write it. An empty list fits none;
- `attach(board, section)`: wires it up, as hw/pin-map.md has it. Other settings move no wires.

It may also have `MISTAKES`, which `kerbwatch station practice` can make, and `PRACTICE_AIR`, for
channels that the simulated street lacks. The launcher imports these modules too, under CPython.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, Protocol

    from simboard.assembly import Board

    Section = dict[str, Any]
    Mistakes = dict[str, tuple[str, Callable[[Board], object]]]  # what is wrong; how to make it so

    class World(Protocol):
        """The launcher's `WorldSummary`, which explains these."""

        channels: frozenset[str]
        co_sensor: str
        record_s: int
        change_s: int
        gas_every_s: int
