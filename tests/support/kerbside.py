"""A simulated station at the kerb, and a technician who turns its valves."""

import shlex
from contextlib import nullcontext

from kerbwatch.station import zero_span
from kerbwatch.station.maintenance import Maintenance, find_sensor
from kerbwatch.station.serial_client import SerialClient
from kerbwatch_sim.gas_kit import GasKit
from tests.simulators.stations import station
from tests.support.micropython import steady_world
from tests.support.processes import KERBWATCH, wait_until

STREET = {"no2_ppb": 100, "o3_ppb": 40, "co_ppb": 800, "h2s_ppb": 2, "temperature_c": 20}
OFFLINE = {"wifi": None, "broker": None}


def street(air=STREET, **options):
    return steady_world(air, has_counter=False, instrument_readings=False, **options)


class Bench:
    """Entering it waits for a first record, which shows the street."""

    def __init__(self, folder, world=None, wear=(), speed=250, broker_port=1, settings=OFFLINE):
        world = world or street()
        self.station = station(world, folder, broker_port, speed=speed, settings=settings)
        self.port = self.station.console_path
        self._folder, self._wear = folder / "station", dict(wear)
        self.switch = shlex.join([*KERBWATCH, "simulate-gas", str(self._folder)])

    def __enter__(self):
        self.station.start()
        self.kit = GasKit(self._folder)
        for channel, wear in self._wear.items():
            self.kit.wear(channel, **wear)
        wait_until(lambda: self.station.simulated_time % 86_400 > 130, "a record")
        return self

    def __exit__(self, *_):
        self.station.stop()

    def call(self, command, **arguments):
        with SerialClient(self.port) as client:
            return client.call(command, **arguments)

    def calibrate(self, name, amounts, turn_valves=None):
        with SerialClient(self.port) as client:
            fitted = find_sensor(client, name)
            channel = fitted.sensor.channel
            guide = _Guide(turn_valves or (lambda amount: self._apply(channel, amount)))
            with Maintenance(client, fitted.sensor) as maintenance:
                result = zero_span.Procedure(maintenance, fitted, guide).run(amounts)
                entry = zero_span.save(client, fitted.sensor, result, "tester", "", 86_400)
                self.kit.remove()
                return entry

    def _apply(self, channel, amount):
        if channel == "laeq_db":
            self.kit.sound(amount)
        else:
            self.kit.apply({channel: amount})


class _Guide:
    def __init__(self, turn_valves):
        self.apply = turn_valves

    def watching(self, step):
        return nullcontext(lambda *_: None)

    def settled(self, step, point):
        pass

    def again(self, error):
        return False
