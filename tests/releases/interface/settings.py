"""The settings of the edge, the station and the counter: what is accepted, and the defaults."""

import json

import tomli_w

from kerbwatch.errors import KerbwatchError
from tests.releases.interface import footage, internals
from tests.releases.interface.reading import output
from tests.support.edge import StoredEdge

_SECRET = "not a secret at all"
_URL = "http://127.0.0.1:1"  # the commands below only read the settings
_SITE = {
    "title": "A",
    "notes": "By the school",
    "retired": True,
    "timezone": "Asia/Tehran",
    "latitude": 35.7,
    "longitude": 51.4,
    "road_bearing_deg": 10,
    "road_length_km": 0.5,
    "road_width_m": 12,
    "road_side": "left",
    "kerb_distance_m": 1,
    "inlet_height_m": 2.5,
    "wind_height_m": 5,
    "roughness_m": 0.5,
    "rest_days": ["fri"],
    "speed_limit_kmh": 60,
    "factors": "tehran-1997",
    "standard": "who-2021",
    "fleet": {"car": {"age_0_10": 60}},
    "class_lengths_m": {"van": 5.2, "rigid_truck": 7, "articulated_truck": 13},
}
_EDGE = {
    "version": 1,
    "data_dir": "data",
    "retention_days": 365,
    "max_unlisted_stations": 10,
    "mqtt": {
        "host": "localhost",
        "port": 1,
        "username": "edge",
        "password": _SECRET,
        "tls": True,
        "ca_file": "ca.crt",
        "only_listed": True,
    },
    "web": {
        "host": "localhost",
        "port": 1,
        "users": {"ops": _SECRET},
        "tokens": [_SECRET],
        "cert_file": "web.crt",
        "key_file": "web.key",
    },
    "influx": {
        "url": _URL,
        "org": "city",
        "bucket": "air",
        "token": _SECRET,
        "database": "air",
        "retention_policy": "autogen",
        "username": "edge",
        "password": _SECRET,
        "ca_file": "ca.crt",
        "safety_window_s": 60,
    },
    "alerts": {
        "hold_s": 600,
        "clear_below_share": 0.8,
        "h2s_ppb": 50,
        "h2s_hold_s": 30,
        "h2s_ppb_per_co_ppm": 20,
        "silent_after_s": 900,
        "offline_after_s": 60,
        "log_used_percent": 50,
        "forwarding_behind_s": 300,
        "webhooks": [_URL],
    },
    "stations": {"a": _SITE},
}
_BROKER = {"host": "localhost", "port": 1, "edge_password": _SECRET, "passwords": {"a": _SECRET}}
_TIMING = {"every_s": 20, "warm_up_s": 60}
_CELL = {"gas": "no2", "type": "NO2-B43F", "adc": 73, "we_input": 0, "ae_input": 1}
_CELL |= {"we_electronic_mv": 225.4, "ae_electronic_mv": 235.3, "mv_per_ppb": 0.234}
_BARE_STATION = {
    "v": 1,
    "station": "a",
    "wifi": {"ssid": "kerb"},
    "broker": {"host": "127.0.0.1"},
    "cells": [_CELL],
    "dgs": [{"gas": "co"}],
    "sht4x": {},
    "bmp280": {},
    "pid": {},
    "microphone": {},
    "sps30": {},
    "wind": {},
    "alarm": {},
    "counter": {},
}
_STATION = {
    "v": 1,
    "station": "a",
    "key": "5a" * 32,
    "record_s": 30,
    "omit": ["pm1_ugm3"],
    "wifi": {"ssid": "kerb", "password": _SECRET},
    "broker": {
        "host": "127.0.0.1",
        "port": 8883,
        "username": "a",
        "password": _SECRET,
        "ca": "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n",
        "keepalive_s": 60,
        "timeout_s": 10,
        "ack_timeout_s": 20,
    },
    "clock": {"ntp": "", "from_edge": False, "earliest_year": 2024},
    "i2c": {"sda": 1, "scl": 2, "power": 4, "hz": 50_000},
    "rs485": {"uart": 2, "tx": 38, "rx": 39, "de": 40, "baud": 19_200},
    "sht4x": {"address": 69, "every_s": 20, "serial": "1"},
    "bmp280": {"address": 119, "every_s": 20, "serial": "2"},
    "cells": [
        _CELL
        | {"we_zero_mv": -21.6, "ae_zero_mv": -13.8, "factors": [1.0] * 9, "assumed_c": 20}
        | {"algorithm": 2, "offset_ppb": 1.5, "serial": "3", **_TIMING},
        _CELL
        | {"gas": "o3", "type": "OX-B431", "we_input": 2, "ae_input": 3, "no2_mv_per_ppb": 0.46},
        _CELL | {"gas": "co", "type": "CO-B4", "adc": 72, "algorithm": 3},
        _CELL | {"gas": "h2s", "type": "H2S-B4", "adc": 72, "we_input": 2, "ae_input": 3},
        {"gas": "o2", "type": "other", "adc": 74, "we_input": 1}
        | {"we_electronic_mv": 0, "mv_per_percent": 100},
    ],
    "pid": {
        "adc": 75,
        "input": 1,
        "offset_mv": 47.5,
        "mv_per_ppm": 38,
        "range_ppm": 40,
        "assumed_c": 20,
        "fault_below_mv": 10,
        "serial": "4",
        **_TIMING,
    },
    "dgs": [{"gas": "so2", "uart": 1, "tx": 8, "rx": 9, "range_ppm": 20, **_TIMING}],
    "microphone": {
        "sck": 10,
        "ws": 11,
        "sd": 12,
        "rate_hz": 24_000,
        "sensitivity_dbfs": -25.5,
        "most_load_percent": 50,
        "listen_ms": 2000,
        "every_s": 15,
        "settle_ms": 500,
        "serial": "5",
    },
    "sps30": {"uart": 1, "tx": 5, "rx": 6, "power": 7, "coldest_c": -20, "serial": "6", **_TIMING},
    "wind": {
        "speed_address": 4,
        "speed_register": 1,
        "ms_per_count": 0.01,
        "direction_address": 4,
        "direction_register": 2,
        "deg_per_count": 1,
        "offset_deg": 15,
        "every_s": 5,
        "serial": "7",
    },
    "alarm": {
        "pin": 41,
        "co_ppb": 20_000,
        "h2s_ppb": 50,
        "h2s_per_co": 0.02,
        "hold_s": 30,
        "quiet_s": 300,
    },
    "counter": {"address": 11, "every_s": 10, "settle_ms": 1000},
}
_COUNTER = {
    "source": "road.avi",
    "line": footage.LINE,
    "road": footage.ROAD,
    "model": "yolox.onnx",
    "port": "rs485",
    "address": 11,
    "baud": 19_200,
    "data_dir": "journal",
}

# Between them these set every setting. The first word says whose they are.
FULL = {
    "edge": _EDGE,
    "edge with its own broker": {"broker": _BROKER},
    "station": _STATION,
    "counter": _COUNTER,
}
# These set only what brings each section into being.
BARE = {
    "edge": {"mqtt": {}, "influx": {"url": _URL}, "stations": {"a": {}}},
    "edge with its own broker": {"broker": {}},
    "station": _BARE_STATION,
    "counter": {},
}
_READERS = {
    "edge": ("set-aside --config {file}", internals.edge_settings),
    "station": ("station provision {file} --check", internals.station_settings),
    "counter": ("counter setup --config {file}", internals.counter_settings),
}


def observe(folder):
    prepare(folder)
    accepted, defaults = {}, {}
    for name, document in FULL.items():
        try:
            check(folder, name, document)
        except KerbwatchError as error:
            raise AssertionError(f"settings: {name}: no longer accepted: {error}") from None
        accepted[name] = dict(_flat(document))
    for name, document in BARE.items():
        completed = _READERS[name.split()[0]][1](_saved(folder, name, document))
        defaults[name] = {
            place: value.removeprefix(f"{folder.resolve()}/") if isinstance(value, str) else value
            for place, value in _flat(completed)
            # A setting that is unset may be held in any form.
            if value not in (None, "", [], {})
        }
    return {"accepted": accepted, "defaults": defaults}


def prepare(folder):
    StoredEdge(folder).db.close()
    footage.write_recording(folder / "road.avi")


def check(folder, name, document):
    """Has a command read the document. It raises if a setting is unknown or its value refused."""
    output(folder, _READERS[name.split()[0]][0], file=_saved(folder, name, document))


def _saved(folder, name, document):
    is_json = name.startswith("station")
    path = folder.resolve() / ("settings.json" if is_json else "settings.toml")
    path.write_text(json.dumps(document) if is_json else tomli_w.dumps(document))
    return path


def _flat(value, place=""):
    if value and isinstance(value, dict):
        for name, inner in value.items():
            yield from _flat(inner, f"{place}.{name}".lstrip("."))
    elif value and isinstance(value, list) and isinstance(value[0], dict):
        for index, inner in enumerate(value):
            yield from _flat(inner, f"{place}[{index}]")
    else:
        yield place, value
