"""The firmware finds its drivers by name, and builds them in the order of their needs."""

from tests.support.micropython import run_on_board, steady_world

BUILD = """
    import sys
    from station import app, parts, settings
    config = settings.load("settings.json")
    sensors = parts.sensors(config, parts.i2c_bus(config))
    drivers = [name.split(".")[2] for name in sys.modules if name.startswith("station.drivers.")]
    report([sorted(drivers), [sensor.channels[0] for sensor in sensors if sensor.channels]])
"""


def test_only_the_drivers_that_the_settings_name_are_imported(tmp_path):
    world = steady_world({"pressure_hpa": 950}, has_counter=False)
    drivers, channels = run_on_board(tmp_path, BUILD, world).value
    assert drivers == ["bmp280", "ds3231", "wifi"]
    assert channels == ["pressure_hpa"]


def test_a_sensor_comes_after_those_whose_channels_it_uses(tmp_path):
    air = dict.fromkeys(["co_ppb", "no2_ppb", "o3_ppb", "voc_ppb", "pm1_ugm3", "temperature_c"], 9)
    ozone = {"gas": "o3", "type": "OX-B431", "adc": 73, "we_input": 2, "ae_input": 3}
    ozone |= {"we_electronic_mv": 0, "ae_electronic_mv": 0, "mv_per_ppb": 1, "no2_mv_per_ppb": 1}
    co, no2 = (
        ozone | {"gas": gas, "type": "other", "adc": adc, "no2_mv_per_ppb": 0}
        for gas, adc in (("co", 72), ("no2", 75))
    )
    settings = {"cells": [ozone, co, no2], "alarm": {}}
    _, order = run_on_board(tmp_path, BUILD, steady_world(air), settings=settings).value
    for earlier, later in (
        ("temperature_c", "no2_ppb"),
        ("temperature_c", "voc_ppb"),
        ("temperature_c", "pm1_ugm3"),
        ("no2_ppb", "o3_ppb"),
        ("co_ppb", "co_alarm_percent"),
    ):
        assert order.index(earlier) < order.index(later), order
