"""Observes the public interface, as `docs/compatibility.md` lists it.

Each part takes an empty folder and returns `{section: {subject: {name: value}}}`.
"""

from tests.releases.interface import commands, python, server, settings, station, tools

PARTS = {
    "commands": commands.observe,
    "python": python.observe,
    "settings": settings.observe,
    "tools": tools.observe,
    "server": server.observe,
    "station": station.observe,
}
# The command lines that the parts run with --json.
JSON_LINES = [*tools.JSON_LINES, *server.JSON_LINES, *station.JSON_LINES]
