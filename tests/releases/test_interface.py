"""Today's interface has all that every release's had. It may have more."""

import json

import pytest

from kerbwatch.errors import KerbwatchError
from tests.releases.interface import JSON_LINES, PARTS, commands, settings
from tests.releases.interface.compare import RECORDS, losses

pytestmark = pytest.mark.slow


RELEASES = {path.stem: json.loads(path.read_bytes()) for path in sorted(RECORDS.glob("*.json"))}


@pytest.mark.parametrize("part", RELEASES["0.1.0"] | PARTS)
def test_nothing_that_a_release_offered_is_gone(part, tmp_path):
    today = PARTS[part](tmp_path)
    lost = [
        f"{version}: {loss}"
        for version, record in RELEASES.items()
        for loss in losses(record.get(part, {}), today)
    ]
    if lost:
        pytest.fail("\n".join(lost), pytrace=False)


def test_every_command_with_json_is_observed():
    unobserved = [
        command
        for command, options in commands.options().items()
        if "--json" in options
        and not any(f"kerbwatch {line} ".startswith(f"{command} ") for line in JSON_LINES)
    ]
    assert unobserved == [], "add a line for each to a module of tests/releases/interface/"


@pytest.mark.parametrize("name", settings.FULL)
def test_settings_are_accepted_only_if_they_are_known(name, tmp_path):
    """Otherwise a setting could be dropped, and the documents that set it still pass."""
    settings.prepare(tmp_path)
    for document in with_a_stray_setting(settings.FULL[name]):
        with pytest.raises(KerbwatchError, match="never_a_setting"):
            settings.check(tmp_path, name, document)


def with_a_stray_setting(table):
    """Copies of a document, with an unknown name in each of its tables in turn."""
    yield table | {"never_a_setting": 1}
    for name, inner in table.items():
        if isinstance(inner, list) and isinstance(inner[0], dict):
            yield from (table | {name: [each]} for each in with_a_stray_setting(inner[0]))
        elif isinstance(inner, dict) and name not in ("fleet", "passwords", "users"):
            yield from (table | {name: each} for each in with_a_stray_setting(inner))
