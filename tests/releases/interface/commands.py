"""Every command, with its arguments and options."""

import json
from enum import EnumType
from typing import Literal, get_args, get_origin

import typer

from kerbwatch.cli import app
from tests.releases.interface.reading import stated

_TAKES = {bool: "nothing", int: "integer", float: "number"}


def observe(_):
    return {"options": options()}


def options():
    return dict(_walk(typer.main.get_command(app), "kerbwatch"))


def _walk(command, words):
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    # An argument is known by its place alone.
    found = {f"argument {n}": _traits(each) for n, each in enumerate(arguments, start=1)}
    for option in command.params:
        if option not in arguments:
            found |= dict.fromkeys([*option.opts, *option.secondary_opts], _traits(option))
    yield words, found
    if hasattr(command, "list_commands"):
        context = typer.Context(command)
        for name in command.list_commands(context):
            yield from _walk(command.get_command(context, name), f"{words} {name}")


def _traits(parameter):
    kind = parameter.type_descriptor.annotation
    if get_origin(kind) is list:
        (kind,) = get_args(kind)
    choices = _choices(kind)
    default = getattr(parameter.default, "value", parameter.default)
    return stated(
        takes="choice" if choices else _TAKES.get(kind, "text"),
        required=parameter.required or None,
        repeatable=parameter.multiple or parameter.nargs == -1 or None,
        choices=choices,
        min=parameter.min,
        max=parameter.max,
        default=json.loads(json.dumps(default, default=str)),
    )


def _choices(kind):
    if get_origin(kind) is Literal:
        return list(get_args(kind))
    return [each.value for each in kind] if isinstance(kind, EnumType) else None
