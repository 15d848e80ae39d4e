"""Which part is miswired. A fault of a whole bus is told once, and not for each part on it."""

from collections.abc import Iterator

from kerbwatch.station.status.finding import Finding, Report
from kerbwatch.station.status.parts import DS3231, Part, fitted, i2c_wires

_DEAD_INPUT_MV = 5
_SILENCE = "no_answer"
_CAUSES = {
    "bad_crc": ("Its answers are damaged", "Check the cable's length, ground and resistors"),
    "garbled": (
        "Its answers make no sense",
        "Check its baud rate, and that no two share an address",
    ),
    "refused": ("It rejects the request", "Check its supply, and any register in the settings"),
    "not_ready": ("It answers, but has no result", "Check its supply, and try again in a minute"),
    "wrong_part": ("Another kind of part has its address", "Check the part's marking"),
    "impossible_value": ("Its value cannot be true", "Check its settings, or else replace it"),
    "fan_stopped": ("Its fan has stopped", "Clear its openings, or replace it"),
    "laser_failed": ("Its laser has failed", "Replace it"),
}
_DOUBTS = {
    "saturated": "Check the settings from its data sheet, and for a source of gas or noise nearby",
    "out_of_range": "Check its wires, and the temperature in the box",
    "reduced_rate": "The board is too slow for `microphone.rate_hz`",
    **dict.fromkeys(
        ("no_frames", "frozen", "dark", "covered", "moved"), "Check the camera and its view"
    ),
}


def unsampled(report: Report) -> bool:
    firsts = [part.channels[0] for part in fitted(report["settings"]) if part.channels]
    return any(_unsampled(report, channel) for channel in firsts)


def _unsampled(report: Report, channel: str) -> bool:
    return report["signals"].get(channel, ()) is None and channel not in report["health"]["faults"]


def findings(report: Report) -> Iterator[Finding]:
    parts = list(fitted(report["settings"]))
    i2c, rs485 = _i2c_fault(report, parts), _rs485_fault(report)
    yield from filter(None, (i2c, rs485))
    for part in parts:
        if bus := (part.i2c_address and i2c) or (part.rs485_unit and rs485):
            yield Finding(part.name, "untested", f"Mend the {bus.part} first")
        elif cause := _cause(report, part):
            yield Finding(part.name, "failure", *_explain(report, part, cause, parts))
        else:
            yield _answering(report, part)


def _i2c_fault(report: Report, parts: list[Part]) -> Finding | None:
    scan, pins = report["i2c"], report["settings"]["i2c"]
    wires = i2c_wires(report["settings"])
    if (fault := scan.get("fault")) in ("sda_stuck", "scl_stuck"):
        line = fault.removesuffix("_stuck")
        found = f"{line.upper()} (GPIO {pins[line]}) is held low"
        fix = "Look for a short to ground or a missing pull-up. Unplug the parts one at a time"
    elif scan.get("crossed"):
        found, fix = "SDA and SCL are swapped", f"Put {wires}"
    elif not scan["found"] and sum(bool(part.i2c_address) for part in parts) > 1:
        found = "No part answers"
        fix = f"Check {wires}, ground, and the supply that GPIO {pins['power']} switches"
    else:
        return None
    return Finding("I2C bus", "failure", found, fix)


def _rs485_fault(report: Report) -> Finding | None:
    faults = report["rs485"]["faults"]
    if set(faults.values()) != {_SILENCE} or report["rs485"]["others"]:
        return None
    fix = (
        "Try swapping A and B. Then check the units' supply, {baud} baud, and the transceiver: "
        "DI on GPIO {tx}, RO on GPIO {rx}, DE and /RE on GPIO {de}"
    )
    return Finding(
        "RS-485 bus", "failure", "No unit answers", fix.format(**report["settings"]["rs485"])
    )


def _cause(report: Report, part: Part) -> str | None:
    faults: dict[str, str] = report["health"]["faults"]
    if part.name == DS3231:
        return None if part.i2c_address in report["i2c"]["found"] else _SILENCE
    if not part.rs485_unit:
        return faults.get(part.channels[0])
    # The call just made is newer than the driver's, and tells the two wind units apart.
    called: str | None = report["rs485"]["faults"][part.rs485_unit]
    driver = faults.get("vehicles" if part.rs485_unit == "counter" else "wind_ms")
    return called or (driver if driver in ("wrong_part", "impossible_value") else None)


def _explain(report: Report, part: Part, cause: str, parts: list[Part]) -> tuple[str, str]:
    if cause == "no_signal" and part.inputs:
        return "Its converter answers, but sees no voltage", _check_inputs(part, part.inputs)
    if cause == "no_signal":
        return "It gives no signal", part.wires
    if cause != _SILENCE:
        return _CAUSES.get(cause, (f"It fails with `{cause}`", "See docs/sensors.md"))
    if part.pins and part.pins[0] in report["crossed_tx"]:
        return "TX and RX are swapped", "Put its RX on GPIO {} and its TX on GPIO {}".format(
            *part.pins
        )
    if part.rs485_unit and (others := report["rs485"]["others"]):
        return f"No answer, but a unit answers at address {others[0]}", part.readdress
    if not part.i2c_address:
        return "No answer", part.wires
    found = f"No answer at 0x{part.i2c_address:02X}"
    strangers = set(report["i2c"]["found"]) - {other.i2c_address for other in parts}
    for address in sorted(strangers.intersection(part.other_addresses)):
        return f"{found}, but one at 0x{address:02X}", part.readdress.format(found=address)
    return found, part.wires


def _check_inputs(part: Part, inputs: tuple[tuple[str, int], ...]) -> str:
    wires = " and ".join(f"{wire} on A{number}" for wire, number in inputs)
    return f"Check its supply, and {wires} of the ADS1115 at 0x{part.i2c_address:02X}"


def _answering(report: Report, part: Part) -> Finding:
    if part.name == DS3231:
        if report["health"]["rtc"] == "lost_time":
            return Finding(part.name, "warning", "It has lost the time", "Check its battery")
        return Finding(part.name, "ok", "Answers")
    if _unsampled(report, part.channels[0]):
        return Finding(part.name, "untested", "Not sampled yet")
    values = report["hundredths"]
    found = [f"{name} {values[name] / 100:g}" for name in part.channels if name in values]
    millivolts = report["signals"].get(part.channels[0]) or ()
    for (wire, number), level in zip(part.inputs, millivolts, strict=False):
        if level < _DEAD_INPUT_MV:
            fix = _check_inputs(part, ((wire, number),))
            return Finding(part.name, "failure", f"{wire} is at 0 V", fix)
        found.append(f"{wire} {level:.0f} mV")
    flags = report["flags"].get(part.channels[0], [])
    if "warming_up" in flags:
        found.append("warming up")
    for flag in flags:
        if flag in _DOUBTS:
            found.append(f"flagged `{flag}`")
            return Finding(part.name, "warning", ", ".join(found), _DOUBTS[flag])
    return Finding(part.name, "ok", ", ".join(found) or "Answers")
