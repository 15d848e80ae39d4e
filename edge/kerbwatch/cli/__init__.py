"""The `kerbwatch` command. Each subcommand is a module here with a Typer `app`."""

import importlib
import io
import os
import sys
from typing import Any

import typer
from typer.core import TyperGroup

from kerbwatch.core.errors import KerbwatchError

# As `--help` lists them.
_GROUPS = {
    "Try it": ("demo", "simulate-gas"),
    "Server": ("init", "serve", "doctor", "backup", "restore", "reprocess", "resend", "set-aside"),
    "Stations": ("station", "calibrate"),
    "Data": ("export", "assess", "report", "aqi"),
    "Camera": ("count", "counter"),
    "Studies": (
        "inventory", "pattern", "forecast", "factors", "drive", "stationary", "disperse",
        "survey-map", "attribute", "mixing-height",
    ),
}  # fmt: skip
COMMANDS = {command: group for group, commands in _GROUPS.items() for command in commands}


def _show_flags_bare(command: Any, ctx: Any) -> None:
    """Typer would print `<bool>` after a flag, as if it took a value."""
    for parameter in command.get_params(ctx):
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    for verb in getattr(command, "commands", {}).values():
        _show_flags_bare(verb, ctx)


class _LazyCommands(TyperGroup):
    """Imports only the command that runs, so that `serve` never loads the analysis libraries."""

    def list_commands(self, ctx: Any) -> list[str]:
        return list(COMMANDS)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _show_flags_bare(self, ctx)
        super().format_help(ctx, formatter)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in COMMANDS:
            return None
        module = importlib.import_module(f"kerbwatch.cli.{cmd_name.replace('-', '_')}")
        command: Any = typer.main.get_command(module.app)
        command.name, command.rich_help_panel = cmd_name, COMMANDS[cmd_name]
        _show_flags_bare(command, ctx)
        return command


app = typer.Typer(
    cls=_LazyCommands, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("kerbwatch"))
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, help="Print the version and stop."
    ),
) -> None:
    """Roadside monitoring of gases, noise and traffic."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # µg/m³ and NO₂ must survive any locale
        sys.stdout.reconfigure(encoding="utf-8")
    # The models multiply many small matrices, which threads only slow down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        app(prog_name="kerbwatch")
    except BrokenPipeError:  # `| head` has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KerbwatchError as error:
        sys.exit(f"kerbwatch: {error}")
    except MemoryError:
        sys.exit("kerbwatch: out of memory; split the input into parts, or use a shorter period")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        sys.exit(f"kerbwatch: {place}{error.strerror or error}")
