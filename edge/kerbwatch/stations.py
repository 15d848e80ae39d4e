"""Keeps the import paths that release 0.1.0 had."""

import sys

from kerbwatch.station import mqtt_client, serial_client
from kerbwatch.station.mqtt_client import MqttClient
from kerbwatch.station.serial_client import SerialClient

__all__ = ["MqttClient", "SerialClient"]

sys.modules[f"{__name__}.mqtt_client"] = mqtt_client
sys.modules[f"{__name__}.serial_client"] = serial_client
