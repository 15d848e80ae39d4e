"""Asks the board on a USB cable how it is, and says what to check, part by part."""

import time

from kerbwatch.station.changes import Progress
from kerbwatch.station.prompt import NO_MICROPYTHON, at_the_prompt, greet
from kerbwatch.station.serial_client import SerialClient
from kerbwatch.station.status import board, network, wiring
from kerbwatch.station.status.finding import Finding, Report

_ASK_EVERY_S = 0.5
_PROVISION = "Run `kerbwatch station provision`"


def examine(port: str, wait_s: float, progress: Progress = lambda _: None) -> list[Finding]:
    greeting = greet(port)
    if greeting.state == "silent":
        return [Finding("Board", "failure", "Nothing answers on this port", NO_MICROPYTHON)]
    if greeting.state == "crashing":
        found = f"It crashes as it starts: {greeting.crash}"
        return [Finding("Firmware", "failure", found, _PROVISION + ", which keeps its log")]
    if greeting.state == "prompt":
        return [_why_stopped(port)]
    with SerialClient(port) as client:
        first = _await_samples(client, time.monotonic() + wait_s, progress)
        report = client.call("self_test", buses=True, timeout_s=60)
    return [
        *board.findings(report, time.time()),
        *wiring.findings(report),
        *network.findings(first, report),
    ]


def _await_samples(client: SerialClient, deadline: float, progress: Progress) -> Report:
    """Returns the first report, from before the wait."""
    first: Report = client.call("self_test")
    report, told = first, None
    while time.monotonic() < deadline and (awaited := _awaited(first, report)):
        if awaited != told:
            progress(f"Waiting for {awaited}")
        told = awaited
        time.sleep(_ASK_EVERY_S)
        report = client.call("self_test")
    return first


def _awaited(first: Report, report: Report) -> str | None:
    health = report["health"]
    if wiring.unsampled(report):
        return "the sensors' first samples"
    if not report["settings"]["broker"]:
        return None
    if not health["online"]:
        return None if health["link_error"] else "the network"
    # With a part to mend, nobody wants to stand through a whole record first.
    if network.is_stored(first, report) or health["faults"]:
        return None
    return "the edge to store a record"


def _why_stopped(port: str) -> Finding:
    with at_the_prompt(port, then_reset=False) as prompt:
        found = prompt.contents()
    if "main.py" not in found.files or "slots.py" not in found.files:
        what = "Provisioning was cut short" if "incoming" in found.files else "The board is blank"
        return Finding("Firmware", "failure", f"{what}: it has only MicroPython", _PROVISION)
    if found.settings_mistake:
        return Finding(
            "Settings",
            "failure",
            f"The station will not start. settings.json: {found.settings_mistake}",
            _PROVISION + " with good settings, which keeps its log",
        )
    return Finding(
        "Firmware", "failure", "It was stopped from the console", "Press the board's reset button"
    )
