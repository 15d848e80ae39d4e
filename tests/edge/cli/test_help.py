import pkgutil
import re

import typer
from typer.testing import CliRunner

from kerbwatch import cli


def help_of(*words):
    result = CliRunner().invoke(cli.app, [*words, "--help"], env={"COLUMNS": "160"})
    assert result.exit_code == 0, result.output
    return result.output


def test_help_lists_every_command_in_its_group():
    panels = dict(re.findall(r"(?s)╭─ ([\w ]+?) ─(.*?)╰", help_of()))
    assert list(panels) == ["Options", "Try it", "Server", "Stations", "Data", "Camera", "Studies"]
    assert "│ serve " in panels["Server"]
    modules = [each.name for each in pkgutil.iter_modules(cli.__path__) if each.name[0] != "_"]
    listed = re.findall(r"│ ([a-z][\w-]+) ", "".join(panels.values()))
    assert sorted(listed) == sorted(name.replace("_", "-") for name in modules)


def test_no_flag_seems_to_take_a_value():
    root = typer.main.get_command(cli.app)
    context = root.make_context("kerbwatch", ["aqi"])
    pages = [help_of()]
    for name in cli.COMMANDS:
        verbs = getattr(root.get_command(context, name), "commands", ())
        pages += [help_of(name), *(help_of(name, verb) for verb in verbs)]
    assert any("--json" in page for page in pages)
    assert [page for page in pages if "<bool>" in page] == []
