"""Talking to stations: commands over USB or MQTT, releases and rollouts."""
