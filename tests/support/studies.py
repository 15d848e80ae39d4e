"""Runs the study commands in this process, which is quick, on files written from text."""

import json
import textwrap

import pytest
from typer.testing import CliRunner

from kerbwatch.cli import app
from kerbwatch.core.errors import KerbwatchError


def printed(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def study(*arguments):
    return json.loads(printed(*arguments, "--json"))


def refusal(*arguments):
    with pytest.raises(KerbwatchError) as caught:
        printed(*arguments)
    return str(caught.value)


def says(result, words):
    return any(words in note for note in result["notes"])


def write(path, *lines):
    path.write_text(textwrap.dedent("\n".join(lines)).strip() + "\n", encoding="utf-8")
    return path
