"""Talks a technician through a zero and span. All of it goes to standard error."""

import shlex
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import fmean
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from kerbwatch.cli._output import print_json, print_table
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import iso_time
from kerbwatch.models.calibration.zero_span import ImplausibleError, Point, Sensor, Trace
from kerbwatch.station.maintenance import Fitted, Maintenance
from kerbwatch.station.zero_span import Result, cautions

_BARS = "▁▂▃▄▅▆▇█"
_BARS_SHOWN = 30
_LOG_EVERY_S = 60  # where there is no terminal to redraw
_SWITCH_WITHIN_S = 600


class TerminalGuide:
    """With a `switch` command, that turns the valves and nobody is asked to."""

    def __init__(self, sensor: Sensor, switch: list[str] | None) -> None:
        self._sensor = sensor
        self._switch = switch
        self._console = Console(stderr=True, highlight=False, markup=False, emoji=False)
        self._sound = sensor.kind == "microphone"
        self.applied = False

    def say(self, text: str = "", style: str = "") -> None:
        self._console.print(text, style=style, soft_wrap=not self._console.is_terminal)

    def apply(self, applied: float) -> None:
        sensor, self.applied = self._sensor, True
        if self._sound:
            text = f"Seat the calibrator on the microphone, and switch it on at {applied:g} dB"
        elif applied:
            text = f"Let {sensor.amount(applied)} of {sensor.label} flow through the hood"
        else:
            zero_gas = "nitrogen" if sensor.channel == "o2_percent" else "zero air"
            text = f"Fit the hood, and let {zero_gas} flow through it"
        zero = "o2_percent=0" if sensor.channel == "o2_percent" else "zero"
        self._have_done(text, f"{sensor.channel}={applied:.10g}" if applied else zero)

    def remove(self, wait: bool = True) -> None:
        """Without `wait`, as after a failure, a person is told and not waited for."""
        text = "Take the calibrator off" if self._sound else "Shut the gas, and take the hood off"
        if not self.applied:
            return
        self.applied = False
        if wait or self._switch:
            self._have_done(text, "off")
        else:
            self.say(f"{text}.", "bold")

    @contextmanager
    def watching(self, step: str) -> Iterator[Callable[[Trace, float], None]]:
        logged_s = 0.0

        def show(trace: Trace, elapsed_s: float) -> None:
            nonlocal logged_s
            line = self._signal_line(step, trace, elapsed_s)
            if self._console.is_terminal:
                live.update(Text(line, no_wrap=True, overflow="ellipsis"), refresh=True)
            elif elapsed_s >= logged_s + _LOG_EVERY_S:
                logged_s = elapsed_s
                self.say(line)

        live = Live(console=self._console, transient=True, auto_refresh=False)
        if self._console.is_terminal:
            live.start()
        try:
            yield show
        finally:
            live.stop()

    def settled(self, step: str, point: Point) -> None:
        reading = self._sensor.amount(self._sensor.line(point.level))
        self.say(f"  ✓ {step.capitalize()}: stable at {reading}", "green")

    def again(self, error: ImplausibleError) -> bool:
        if self._switch or not sys.stdin.isatty():
            return False
        self.say(f"  ✗ {error}.", "red")
        return self.confirm("Mend that, and try this step again?")

    def confirm(self, question: str) -> bool:
        """An Enter that was meant for an earlier step is no answer."""
        while True:
            answer = self._ask(f"{question} [y/n] ").strip().lower()
            if answer in ("y", "yes", "n", "no"):
                return answer.startswith("y")

    def introduce(self, fitted: Fitted) -> None:
        sensor, entry = fitted.sensor, fitted.described["calibration"]
        self.say(f"{fitted.about['station']}: {sensor.label}, serial {sensor.serial}", "bold")
        now = "factory constants"
        if entry:
            now = f"{entry['id']}, made {iso_time(entry['made'])[:10]} by {entry['by']}"
        self.say(f"In force: {now}. Nothing changes until you save; Ctrl-C stops.")
        if sensor.kind != "microphone":
            self.say("Each point takes 5 minutes or so. The station's gas alarm is off meanwhile.")
        for caution in cautions(fitted):
            self.say(f"! {caution}", "yellow")

    def show(self, result: Result, as_json: bool) -> None:
        sensor = self._sensor

        def error(reading: float, applied: float) -> str:
            relative = applied and sensor.kind != "microphone"
            share = f" ({round(100 * (reading / applied - 1), 1) + 0.0:+.1f} %)" if relative else ""
            return sensor.amount(reading - applied, "+") + share

        rows = [
            (
                r.step,
                sensor.amount(r.applied),
                error(r.as_found, r.applied),
                error(r.as_left, r.applied),
            )
            for r in result.readings
        ]
        self.say()
        if as_json:
            for step, applied, as_found, as_left in rows:
                self.say(f"{step} at {applied}: error as found {as_found}, as left {as_left}")
        else:
            print_table(["Step", "Applied", "Error as found", "Error as left"], rows)
        if sensor.kind != "microphone":
            self.say(f"It has {1 / result.line.gain:.0%} of its factory sensitivity.")
            self.say("Saving also ends any co-location fit that the edge has for this sensor.")
        for warning in result.warnings:
            self.say(f"! {warning}", "yellow")

    def conclude(self, outcome: dict[str, Any], maintenance: Maintenance, as_json: bool) -> None:
        if outcome["saved"]:
            self.say(f"Saved as {outcome['id']}, due again on {outcome['due'][:10]}.", "bold green")
            self.say("The station tells the edge as soon as it has a network.")
        else:
            self.say("Nothing was saved: the old calibration stays in force.", "bold")
        if maintenance.flagged_for_s is None:
            self.say(
                "The station ends maintenance by itself, 15 minutes after it last heard from us."
            )
        else:
            minutes = -(-maintenance.flagged_for_s // 60)
            self.say(f"Readings stay flagged for {minutes} min more, while the sensors recover.")
        if as_json:
            print_json(outcome)

    def _have_done(self, text: str, word: str) -> None:
        self.say()
        if not self._switch:
            self._ask(f"{text}. Then press Enter. ")
            return
        command = [*self._switch, word]
        self.say(f"Running {shlex.join(command)}")
        try:
            subprocess.run(
                command, stdin=subprocess.DEVNULL, stdout=2, timeout=_SWITCH_WITHIN_S, check=True
            )
        except (OSError, subprocess.SubprocessError) as error:
            raise KerbwatchError(f"--switch: {str(error).rstrip('.')}") from None

    def _ask(self, prompt: str) -> str:
        if sys.stdin.isatty() and sys.platform != "win32":
            import termios

            termios.tcflush(sys.stdin, termios.TCIFLUSH)  # keys pressed during the long wait
        self._console.print(prompt, style="bold", end="")
        answer = sys.stdin.readline()
        if not answer or not sys.stdin.isatty():
            self.say()
        if not answer:
            raise KerbwatchError("nobody answered; a script needs --switch and --yes")
        return answer

    def _signal_line(self, step: str, trace: Trace, elapsed_s: float) -> str:
        minutes, seconds = divmod(int(elapsed_s), 60)
        head = f"  {step.capitalize():5} {minutes}:{seconds:02}"
        if not trace.levels:
            return f"{head}  waiting for a sample"
        recent = trace.between(trace.times_s[-1] - (2 if self._sound else 15))
        reading = self._sensor.amount(self._sensor.line(fmean(recent)))
        bars = _bars(trace.levels, 2 * self._sensor.scale.noticeable)
        return f"{head}  {reading:>12}  {bars:{_BARS_SHOWN}}  until it is stable"


def _bars(levels: list[float], min_range: float) -> str:
    """The whole step so far. Noise alone must look flat."""
    size = -(-len(levels) // _BARS_SHOWN)
    means = [fmean(levels[start : start + size]) for start in range(0, len(levels), size)]
    lowest = min(means)
    height = max(max(means) - lowest, min_range)
    return "".join(_BARS[round((mean - lowest) / height * (len(_BARS) - 1))] for mean in means)
