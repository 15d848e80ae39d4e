"""Builds the drivers that the settings ask for, on their pins and buses."""

import network
from machine import UART, Pin

from station import drivers
from station.calibrated import CalibratedSensor
from station.drivers.ds3231 import DS3231
from station.drivers.wifi import WiFi
from station.i2c_bus import I2cBus
from station.sensor import Omit, Sensor

TYPE_CHECKING = False
if TYPE_CHECKING:
    from station.drivers import Driver, Section
    from station.drivers.ads1115 import ADS1115
    from station.drivers.counter import Counter
    from station.modbus import Modbus
    from station.serial_port import SerialPort

_modbus_by_uart: "dict[int, Modbus]" = {}


class Board:
    """Gives drivers their pins and buses. A bus's code is imported only if a driver asks for it."""

    def __init__(self, config: "Section", i2c: I2cBus) -> None:
        self.i2c = i2c
        self.sensors: list[Sensor] = []  # Those built so far.
        self._config = config
        self._converters: dict[int, ADS1115] = {}

    def output(self, gpio: int, level: int) -> Pin:
        return Pin(gpio, Pin.OUT, value=level)

    def converter(self, address: int) -> "ADS1115":
        from station.drivers.ads1115 import ADS1115

        return self._converters.setdefault(address, ADS1115(self.i2c, address))

    def serial_port(self, section: "Section", baud: int) -> "SerialPort":
        """`section` has the settings `uart`, `tx` and `rx`."""
        from station.serial_port import SerialPort

        return SerialPort(section, baud)

    def modbus(self) -> "Modbus":
        return modbus(self._config["rs485"])


def i2c_bus(config: "Section") -> I2cBus:
    return I2cBus(config["i2c"])


def real_time_clock(i2c: I2cBus) -> DS3231:
    return DS3231(i2c)


def wifi(config: "Section") -> WiFi:
    return WiFi(network.WLAN(network.STA_IF), config["wifi"]["ssid"], config["wifi"]["password"])


def counter(config: "Section", cursor: tuple[int, int] | None) -> "Counter | None":
    if "counter" not in config:
        return None
    from station.drivers.counter import Counter

    return Counter(modbus(config["rs485"]), config["counter"], cursor)


def sensors(config: "Section", i2c: I2cBus) -> list[Sensor]:
    """Builds the sensors, each after those whose channels it uses."""
    board = Board(config, i2c)
    waiting = [(driver, section) for _, driver, section in drivers.fitted(config)]
    while waiting:
        driver, section = waiting.pop(_first_ready(waiting))
        if sensor := driver.build(board, section):
            board.sensors.append(sensor)
    if config["omit"]:
        board.sensors.append(Omit(config["omit"]))
    return board.sensors


def _first_ready(waiting: "list[tuple[Driver, Section]]") -> int:
    """Finds the first that uses no channel of another that waits. Any will do in a cycle."""
    gives = [set(driver.channels(section)) for driver, section in waiting]
    for i, (driver, _) in enumerate(waiting):
        if all(channels.isdisjoint(driver.uses) for channels in gives[:i] + gives[i + 1 :]):
            return i
    return 0


def calibrated(fitted: list[Sensor]) -> list[CalibratedSensor]:
    return [sensor for sensor in fitted if isinstance(sensor, CalibratedSensor)]


def faults(fitted: list[Sensor], counter: "Counter | None") -> dict[str, str | None]:
    """Returns the cause of each failing part's fault, by its first channel."""
    found = {sensor.channels[0]: sensor.last_fault for sensor in fitted if sensor.failing}
    if counter and counter.failing:
        found["vehicles"] = counter.last_fault
    return found


def modbus(bus: "Section") -> "Modbus":
    """Returns the one master of the RS-485 bus, since its units must take turns."""
    from station.modbus import Modbus

    unit, baud = bus["uart"], bus["baud"]
    if unit not in _modbus_by_uart:
        uart = UART(unit, baudrate=baud, tx=bus["tx"], rx=bus["rx"], rxbuf=512, timeout=0)
        _modbus_by_uart[unit] = Modbus(uart, Pin(bus["de"], Pin.OUT, value=0), baud)
    return _modbus_by_uart[unit]
