"""Settings with their defaults filled in, which no command shows.

This is the only file here that knows the product's modules. It may follow them when they move.
"""

import json

import msgspec

from kerbwatch.camera.settings import load_settings
from kerbwatch.files.config_file import load_config
from tests.support.micropython import run_on_board


def edge_settings(path):
    return msgspec.json.decode(msgspec.json.encode(load_config(path)))


def counter_settings(path):
    return msgspec.json.decode(msgspec.json.encode(load_settings(path), enc_hook=str))


def station_settings(path):
    given = json.loads(path.read_text())
    script = f"from station import settings\nreport(settings.complete({given!r}))"
    return run_on_board(path.parent, script).value
