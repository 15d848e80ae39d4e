"""Runs command lines, and reduces what they give to names and types."""

import csv
import io
import json
import shlex
from collections import defaultdict
from contextlib import chdir

from typer.testing import CliRunner

from kerbwatch.cli import app
from tests.support.processes import kerbwatch

# These change the signal handlers or the logging of their process, or end it with an error.
_OWN_PROCESS = ("demo", "doctor", "calibrate zero-span", "station trust")
_TYPES = {dict: "object", list: "array", str: "string", bool: "boolean", type(None): "null"}


def output(folder, line, **values):
    """What a command line prints in that folder. `values` fill its `{names}`."""
    words = [word.format(**values) for word in shlex.split(line)]
    if line.startswith(_OWN_PROCESS):
        done = kerbwatch(*words, check=False, cwd=folder, encoding="utf-8", input="")
        status = done.returncode
    else:
        with chdir(folder):
            done = CliRunner().invoke(app, words, catch_exceptions=False)
        status = done.exit_code
    # A check that finds a fault prints its document, and ends with 1.
    assert status == 0 or (status == 1 and done.stdout), f"kerbwatch {line}\n{done.stderr}"
    return done.stdout


def json_keys(folder, lines, **values):
    return {line: keys(json.loads(output(folder, f"{line} --json", **values))) for line in lines}


def nodes(value, path=""):
    """Every value in a document, with a path like jq's: `.stations[].name`."""
    yield path or ".", value
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from nodes(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from nodes(inner, f"{path}[]")


def types_by_path(pairs):
    found = defaultdict(set)
    for path, kind in pairs:
        found[path].add(kind)
    return {path: "|".join(sorted(kinds - {"null"})) or "null" for path, kinds in found.items()}


def keys(*documents):
    """The JSON type at each path of any of the documents."""
    values = (node for document in documents for node in nodes(document))
    return types_by_path((path, _TYPES.get(type(value), "number")) for path, value in values)


def columns(text):
    return next(csv.reader(io.StringIO(text)), [])


def stated(**traits):
    """A parameter's traits, without those that it does not have."""
    return {name: value for name, value in traits.items() if value is not None}
