"""The fitted parts as an installer knows them, with the pins that the station really uses."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

DS3231 = "Clock (DS3231)"
_ADDR_PIN = {0x48: "GND", 0x49: "VDD", 0x4A: "SDA", 0x4B: "SCL"}


class Part(NamedTuple):
    name: str
    channels: tuple[str, ...]  # the station reports its faults by the first
    wires: str  # what to check if it is silent
    i2c_address: int | None = None
    other_addresses: tuple[int, ...] = ()  # that such a part can have
    readdress: str = ""
    inputs: tuple[tuple[str, int], ...] = ()  # of its converter, by electrode
    pins: tuple[int, int] | None = None  # the board's TX and RX
    rs485_unit: str | None = None


def i2c_wires(settings: Mapping[str, Any]) -> str:
    return "SDA on GPIO {sda} and SCL on GPIO {scl}".format(**settings["i2c"])


def fitted(settings: Mapping[str, Any]) -> Iterator[Part]:
    wires = f"Check its supply and ground, and {i2c_wires(settings)}"
    yield Part(DS3231, (), wires, 0x68)
    if part := settings["sht4x"]:
        channels = ("temperature_c", "humidity_percent")
        fix = "Set `sht4x.address` to {found}"
        name = "Temperature and humidity (SHT4x)"
        yield Part(name, channels, wires, part["address"], (0x44, 0x45, 0x46), fix)
    if part := settings["bmp280"]:
        level = "GND" if part["address"] == 0x76 else "3.3 V"
        fix = f"Wire its SDO to {level}, or set `bmp280.address` to {{found}}"
        yield Part("Pressure (BMP280)", ("pressure_hpa",), wires, part["address"], (118, 119), fix)
    for cell in settings["cells"]:
        channel = cell["gas"] + ("_percent" if cell["mv_per_percent"] else "_ppb")
        inputs = {"WE": cell["we_input"], "AE": cell["ae_input"]}
        yield _on_converter(f"{cell['gas'].upper()} cell", channel, cell["adc"], inputs, settings)
    if part := settings["pid"]:
        yield _on_converter("VOC (PID)", "voc_ppb", part["adc"], {"OUT": part["input"]}, settings)
    for module in settings["dgs"]:
        name = f"{module['gas'].upper()} module (DGS)"
        yield _on_uart(name, (module["gas"] + "_ppb",), module, "its 3.3 V")
    if part := settings["sps30"]:
        supply = f"its 5 V (switched by GPIO {part['power']}), that SEL is open"
        yield _on_uart("Particles (SPS30)", ("pm1_ugm3", "pm25_ugm3", "pm10_ugm3"), part, supply)
    if part := settings["microphone"]:
        wires = "Check its 3.3 V, SCK on GPIO {sck}, WS on GPIO {ws}, SD on GPIO {sd}, and L/R low"
        yield Part("Microphone", ("laeq_db",), wires.format(**part))
    if part := settings["wind"]:
        yield _on_rs485("Anemometer", "wind_ms", "speed", part["speed_address"])
        vane = _on_rs485("Wind vane", "wind_deg", "direction", part["direction_address"])
        yield vane._replace(wires=vane.wires + ". A new vane may still have the anemometer's")
    if part := settings["counter"]:
        yield _on_rs485("Vehicle counter", "vehicles", "counter", part["address"])


def _on_converter(
    name: str, channel: str, adc: int, inputs: dict[str, int | None], settings: Mapping[str, Any]
) -> Part:
    address = f"ADDR to {_ADDR_PIN[adc]}"
    return Part(
        name,
        (channel,),
        f"Check the 5 V of its ADS1115, {address}, and {i2c_wires(settings)} by the level shifter",
        adc,
        tuple(_ADDR_PIN),
        f"Wire that ADS1115's {address}",
        tuple((wire, number) for wire, number in inputs.items() if number is not None),
    )


def _on_uart(name: str, channels: tuple[str, ...], port: Mapping[str, int], supply: str) -> Part:
    wires = f"Check {supply}, its RX on GPIO {port['tx']} and its TX on GPIO {port['rx']}"
    return Part(name, channels, wires, pins=(port["tx"], port["rx"]))


def _on_rs485(name: str, channel: str, unit: str, address: int) -> Part:
    wires = f"Check its supply, that its A and B are not swapped, and that its address is {address}"
    return Part(name, (channel,), wires, readdress=f"Give it address {address}", rs485_unit=unit)
