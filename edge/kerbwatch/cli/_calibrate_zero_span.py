import re
import shlex
import signal
from contextlib import suppress
from typing import Annotated, Any

import msgspec
import typer

from kerbwatch.cli._calibrate_guide import TerminalGuide
from kerbwatch.cli._calibrate_link import MaybeConfig, Port, connect
from kerbwatch.cli._calibrate_registry import ByOption, technician
from kerbwatch.cli._output import JsonOption, print_json, print_table
from kerbwatch.core.averaging import DAY_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import iso_time
from kerbwatch.models.calibration.entry import DEFAULT_VALID_S
from kerbwatch.models.calibration.zero_span import ImplausibleError, Sensor
from kerbwatch.station import zero_span as steps
from kerbwatch.station.maintenance import Fitted, Maintenance, find_sensor

_AMOUNT = re.compile(r"(\d{1,9}(?:\.\d+)?|\.\d+)\s*(ppb|ppm|%|db|)")
_PPB = {"ppb": 1, "ppm": 1_000, "%": 10_000_000}
_CALIBRATOR_DB = "94"
_LONGEST_BY, _LONGEST_NOTE = 64, 120


def _amount(text: str, sensor: Sensor) -> float:
    own = {"ppb": "ppb", "percent": "%", "db": "db"}[sensor.channel.rpartition("_")[2]]
    match = _AMOUNT.fullmatch(text.strip().lower())
    unit = match[2] or own if match else ""
    if not match or (unit == "db") != (own == "db"):
        example = "94" if own == "db" else "400ppb or 2.5ppm, with a point and no commas"
        raise KerbwatchError(f"--span: cannot read {text!r}; write it like {example}")
    return float(match[1]) if unit == own else round(float(match[1]) * _PPB[unit] / _PPB[own], 6)


def _switch_words(switch: str | None) -> list[str] | None:
    try:
        return shlex.split(switch) if switch else None
    except ValueError as error:
        raise KerbwatchError(f"--switch: {error}") from None


def _introduce(guide: TerminalGuide, fitted: Fitted) -> None:
    sensor, entry = fitted.sensor, fitted.described["calibration"]
    guide.say(f"{fitted.about['station']}: {sensor.label}, serial {sensor.serial}", "bold")
    now = "factory constants"
    if entry:
        now = f"{entry['id']}, made {iso_time(entry['made'])[:10]} by {entry['by']}"
    guide.say(f"In force: {now}. Nothing changes until you save; Ctrl-C stops.")
    if sensor.kind != "microphone":
        guide.say("Each point takes 5 minutes or so. The station's gas alarm is off meanwhile.")
    for caution in steps.cautions(fitted):
        guide.say(f"! {caution}", "yellow")


def _show(guide: TerminalGuide, sensor: Sensor, result: steps.Result, as_json: bool) -> None:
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
    guide.say()
    if as_json:
        for step, applied, as_found, as_left in rows:
            guide.say(f"{step} at {applied}: error as found {as_found}, as left {as_left}")
    else:
        print_table(["Step", "Applied", "Error as found", "Error as left"], rows)
    if sensor.kind != "microphone":
        guide.say(f"It has {1 / result.line.gain:.0%} of its factory sensitivity.")
        guide.say("Saving also ends any co-location fit that the edge has for this sensor.")
    for warning in result.warnings:
        guide.say(f"! {warning}", "yellow")


def zero_span(
    sensor_name: Annotated[
        str, typer.Argument(metavar="SENSOR", help="A gas, such as no2 or voc, or microphone.")
    ],
    spans: Annotated[
        list[str] | None,
        typer.Option("--span", help="400ppb, 5ppm; repeat for more. A calibrator's level: 94."),
    ] = None,
    port: Port = None,
    config_path: MaybeConfig = None,
    station: Annotated[str | None, typer.Option(help="With --port, only this will do.")] = None,
    by: ByOption = None,
    note: Annotated[str, typer.Option(help="For the list: the cylinder's number, say.")] = "",
    valid_days: Annotated[
        int, typer.Option(min=1, max=3650, help="Until the next one is due.")
    ] = DEFAULT_VALID_S // DAY_S,
    switch: Annotated[
        str | None,
        typer.Option(
            metavar="COMMAND", help="Run this with zero, no2_ppb=400 or off, in place of asking."
        ),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Save a plausible result unasked.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Calibrate one sensor at the kerb, with zero air and span gas or a sound calibrator."""
    by, switch_words = technician(by), _switch_words(switch)
    if len(by.encode()) > _LONGEST_BY or len(note.encode()) > _LONGEST_NOTE:
        raise KerbwatchError(f"--by takes {_LONGEST_BY} bytes at most, and --note {_LONGEST_NOTE}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the gas is still shut
    with connect(port, config_path, station) as client:
        fitted = find_sensor(client, sensor_name)
        sensor, name = fitted.sensor, fitted.about["station"]
        if station not in (None, name):
            raise KerbwatchError(f"{port}: this is {name}, not {station}")
        spans = spans or ([_CALIBRATOR_DB] if sensor.kind == "microphone" else [])
        amounts = [_amount(text, sensor) for text in spans]
        steps.check_ready(fitted, amounts)
        guide, maintenance = TerminalGuide(sensor, switch_words), Maintenance(client, sensor)
        _introduce(guide, fitted)
        outcome: dict[str, Any] = {"station": name, "channel": sensor.channel}
        outcome |= {"serial": sensor.serial, "saved": False}
        try:
            with maintenance:
                try:
                    result = steps.Procedure(maintenance, fitted, guide).run(amounts)
                    outcome |= result.line._asdict() | {"warnings": result.warnings}
                    outcome["points"] = msgspec.to_builtins(result.readings)
                    _show(guide, sensor, result, as_json)
                    with maintenance.kept_alive():
                        guide.remove()  # first, so that no gas is spent on thinking it over
                        wanted = yes or guide.confirm("Save this calibration on the station?")
                    if wanted:
                        entry = steps.save(client, sensor, result, by, note, valid_days * DAY_S)
                        outcome |= {"saved": True, "id": entry["id"], "due": iso_time(entry["due"])}
                finally:
                    with suppress(KerbwatchError):
                        guide.remove(wait=False)
        except KeyboardInterrupt:
            guide.say("\nStopped.")
            _conclude(guide, outcome, maintenance, as_json)
            raise typer.Exit(130) from None
        except steps.UnsureError:
            raise
        except KerbwatchError as error:
            cause = error.cause if isinstance(error, ImplausibleError) else None
            _conclude(guide, outcome | {"cause": cause, "error": str(error)}, maintenance, as_json)
            raise
        _conclude(guide, outcome, maintenance, as_json)


def _conclude(
    guide: TerminalGuide, outcome: dict[str, Any], maintenance: Maintenance, as_json: bool
) -> None:
    if outcome["saved"]:
        guide.say(f"Saved as {outcome['id']}, due again on {outcome['due'][:10]}.", "bold green")
        guide.say("The station tells the edge as soon as it has a network.")
    else:
        guide.say("Nothing was saved: the old calibration stays in force.", "bold")
    if maintenance.flagged_for_s is None:
        guide.say("The station ends maintenance by itself, 15 minutes after it last heard from us.")
    else:
        minutes = -(-maintenance.flagged_for_s // 60)
        guide.say(f"Readings stay flagged for {minutes} min more, while the sensors recover.")
    if as_json:
        print_json(outcome)
