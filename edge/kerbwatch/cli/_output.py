"""What every command shares: tables for people, JSON for programs, notes, a log and signals."""

import logging
import signal
import sys
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from kerbwatch.files.pages import cell_text, numeric_columns

JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON document instead.")]
ConfigOption = Annotated[Path, typer.Option("--config", help="The edge's configuration file.")]


def new_app(help_text: str | None = None) -> typer.Typer:
    """A subcommand's `app`. Give `help_text` where it holds several verbs."""
    app = typer.Typer(add_completion=False, no_args_is_help=help_text is not None)
    if help_text is not None:
        app.callback(help=help_text)(lambda: None)
    return app


def print_json(document: object) -> None:
    sys.stdout.write(msgspec.json.encode(document).decode() + "\n")


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None
) -> None:
    """Cells are plain text, never markup. A column of numbers is set to the right."""
    # Imported here, since `serve` prints no table and would keep Rich in memory.
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)
    numeric = numeric_columns(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(
            Text(heading), justify="right" if index in numeric else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(cell_text(cell)) for cell in row))
    if title:
        print(title)
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def start_logging() -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%F %T")
    logging.getLogger("kerbwatch").setLevel(logging.INFO)


def stop_signal() -> threading.Event:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    return stop
