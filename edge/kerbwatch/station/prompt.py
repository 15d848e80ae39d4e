"""Reaches a board at MicroPython's prompt, through `mpremote`."""

import io
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any, Literal, NamedTuple

import serial
from mpremote.transport import TransportError, TransportExecError
from mpremote.transport_serial import SerialTransport

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.station.serial_client import SerialClient

_ANSWER_TIMEOUT_S = 25.0  # outlasts a failing name look-up, and the pause after a crash
NO_MICROPYTHON = (
    "Check that the cable carries data and that this is the board's port, then press its reset "
    "button. A new board needs MicroPython first: see docs/start/first-station.md"
)
_PROBE = b"\x02\r"  # leaves raw mode, and is an unknown command to a running station
_PROBE_EVERY_S = 1.0
_SLOWEST_STEP_S = 120  # deleting a full log

_READ_CONTENTS = """
import json, os, sys
def read(path):
    try:
        with open(path, 'rb') as file:
            return dict(json.loads(file.read().lstrip(b'\\xef\\xbb\\xbf')))
    except Exception:
        return {}
files, space, slot = os.listdir('/'), os.statvfs('/'), read('slots.json').get('slot')
if slot:
    sys.path.insert(0, '/' + slot)
has_log, unsent, mistake = 'log' in files and bool(os.listdir('log')), None, None
try:
    from station import settings
    settings.load('settings.json')
except Exception as error:
    mistake = str(error) if type(error).__name__ == 'SettingsError' else None
try:
    from station.log.flash_log import FlashLog
    if has_log:
        log = FlashLog('log')
        unsent = log.oldest, log.next_seq
except Exception:
    pass
found = (files, getattr(sys.implementation, '_mpy', 0), space[0] * space[2],
    read('settings.json').get('station'), mistake, has_log, unsent)
"""


class Greeting(NamedTuple):
    state: Literal["running", "prompt", "crashing", "silent"]
    crash: str = ""


class Contents(NamedTuple):
    files: list[str]
    mpy: int
    flash_bytes: int
    station: str | None
    settings_mistake: str | None
    has_log: bool
    unsent: tuple[int, int] | None  # from and before these numbers; None if that cannot be read


def greet(port: str) -> Greeting:
    """Finds out what state the board is in, without stopping a station that runs."""
    SerialClient(port).close()  # for its words about a port that cannot be opened
    heard, deadline = b"", time.monotonic() + _ANSWER_TIMEOUT_S
    while time.monotonic() < deadline:
        try:
            with serial.Serial(port, 115_200, timeout=0.1, write_timeout=2, exclusive=True) as line:
                while time.monotonic() < deadline:
                    line.write(_PROBE)
                    again = time.monotonic() + _PROBE_EVERY_S
                    while time.monotonic() < again:
                        heard = heard[-4096:] + line.read(line.in_waiting or 1)
                        if greeting := _recognise(heard):
                            return greeting
        except OSError:  # a real board's port goes away at each reset
            time.sleep(_PROBE_EVERY_S)
    return Greeting("silent")


def _recognise(heard: bytes) -> Greeting | None:
    if b"@reply " in heard:
        return Greeting("running")
    if b">>> " in heard:
        return Greeting("prompt")
    why, ended, _ = heard.partition(b"restarting: ")[2].partition(b"\n")
    if ended and b"Error" in why:
        return Greeting("crashing", why.decode(errors="replace").strip())
    return None


class Prompt:
    def __init__(self, transport: Any) -> None:
        self._transport = transport

    def run(self, code: str) -> None:
        output, error = self._transport.exec_raw(code, timeout=_SLOWEST_STEP_S)
        if error:
            raise TransportExecError(output, error.decode(errors="replace"))

    def value(self, expression: str) -> Any:
        return self._transport.eval(expression)

    def write(self, path: str, content: bytes) -> None:
        self._transport.fs_writefile(path, content, chunk_size=2048)

    def contents(self) -> Contents:
        self.run(_READ_CONTENTS)
        return Contents(*self.value("found"))


@contextmanager
def at_the_prompt(port: str, *, then_reset: bool) -> Iterator[Prompt]:
    """Stops whatever runs. With `then_reset` the board starts again, whatever happens."""
    transport = None
    try:
        with redirect_stdout(io.StringIO()):  # mpremote prints what it did not expect
            transport = SerialTransport(port, timeout=10)
            transport.serial.write_timeout = 10
            transport.enter_raw_repl(timeout_overall=_ANSWER_TIMEOUT_S)
        yield Prompt(transport)
    except TransportExecError as error:
        cause = error.error_output.strip().splitlines()[-1]
        raise KerbwatchError(f"{port}: the board reports {cause}") from None
    except (TransportError, OSError) as error:
        raise KerbwatchError(f"{port}: lost the board ({error}). Run this again") from None
    finally:
        if transport:
            with suppress(TransportError, OSError), redirect_stdout(io.StringIO()):
                if then_reset:
                    transport.enter_raw_repl(soft_reset=False, timeout_overall=2)
                    transport.exec_raw_no_follow("import machine; machine.reset()")
                else:
                    transport.exit_raw_repl()
            transport.serial.close()  # mpremote's own `close` moves DTR and RTS
