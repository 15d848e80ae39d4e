"""The files of one simulated station."""

import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path

from kerbwatch.core.errors import KerbwatchError

_FLASH_BYTES = 14 * 1024 * 1024  # what a 16 MiB module leaves for files
_STATE_BYTES = 256
_MAX_LOG_BYTES = 4_000_000


@dataclass
class State:
    """The time reached and the clocks' settings. The board rewrites this in place as it runs."""

    v: int = 1
    time_us: int = 0
    on: bool = False  # it was running then, and did not reach the end of a period
    kept: dict[str, int] = field(default_factory=dict)


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self.flash = self.path / "flash.img"
        self.state = self.path / "state.json"
        self.settings = self.path / "settings.json"
        self.counter_journal = self.path / "counter.bin"
        self.gas_kit = self.path / "gas.json"
        self.console = self.path / "console"
        self.log = self.path / "board.log"

    def create(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        self.counter_journal.touch()
        self.gas_kit.touch()
        if not self.flash.exists():
            _write_whole(self.flash, b"\xff" * _FLASH_BYTES)
        if not self.state.exists():
            self.write_state(State())

    def read_state(self) -> State:
        problem: object = "it is of another version"
        for _ in range(3):  # a read can meet the board's write
            try:
                state = State(**json.loads(self.state.read_bytes()))
            except FileNotFoundError:
                return State()
            except (ValueError, TypeError) as error:
                problem = error
            else:
                if state.v == State.v:
                    return state
        raise KerbwatchError(
            f"{self.state}: cannot be read ({problem}). Delete its folder for a new board."
        )

    def write_state(self, state: State) -> None:
        _write_whole(self.state, json.dumps(asdict(state)).ljust(_STATE_BYTES).encode())

    def rotate_log(self) -> None:
        if self.log.exists() and self.log.stat().st_size > _MAX_LOG_BYTES:
            self.log.replace(self.log.with_suffix(".old.log"))

    def log_tail(self, lines: int = 25) -> str:
        with self.log.open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - 8192))
            return "\n".join(log.read().decode(errors="replace").splitlines()[-lines:])


def _write_whole(path: Path, content: bytes) -> None:
    draft = path.with_suffix(".new")
    draft.write_bytes(content)
    draft.replace(path)
