"""The options of every command that reads a user's table.

@app.command()
@with_table_options
def assess(file: Path, table_options: TableOptions) -> None: ...
"""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

from kerbwatch.cli._output import note
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import TableOptions


def _option(name: str, kind: Any, metavar: str | None, help_text: str) -> inspect.Parameter:
    flag = "--" + name.replace("_", "-")
    option = typer.Option(
        flag, metavar=metavar, help=help_text, rich_help_panel="Reading the table"
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


_PARAMETERS = (
    _option("column", list[str], "NAME=HEADER", "Which column holds NAME, by header or number."),
    _option("unit", list[str], "NAME=UNIT", "A column's unit, by name or header: no2=ppb."),
    _option("where", list[str], "HEADER=VALUE", "Read only the rows that match."),
    _option("missing", list[str], "CODE", "A code that means no value, such as -200."),
    _option("timezone", str, "ZONE", "Zone of times that state none: Europe/Rome, +02:00."),
    _option("stamps", Literal["start", "end"], None, "Which end of its interval a time marks."),
    _option("date_order", Literal["dmy", "mdy", "ymd"], None, "Order of day, month and year."),
    _option("time_format", str, "FORMAT", "A strptime format, for unusual times."),
    _option("decimal", Literal["point", "comma"], None, "The decimal mark."),
    _option("separator", str, "CHAR", "The character between cells, or tab or space."),
    _option("encoding", str, "NAME", "The text encoding, such as cp1251."),
    _option("sheet", str, "NAME", "The workbook's sheet."),
    _option("header_line", int, "N", "The header's line; 0 if there is none."),
)


def _pairs(flag: str, given: list[str] | None) -> tuple[tuple[str, str], ...]:
    pairs = []
    for text in given or ():
        name, equals, value = text.partition("=")
        if not equals or not name.strip():
            raise KerbwatchError(f"{flag} takes NAME=VALUE, not {text!r}")
        pairs.append((name.strip(), value.strip()))
    return tuple(pairs)


def set_parameters(command: Callable[..., None], parameters: list[inspect.Parameter]) -> None:
    """Makes Typer see these parameters in place of the command's own."""
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}


def with_table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Put the reader's options in place of the command's `table_options` parameter.

    When the command is done, a note names each --column and --unit that it had no use for.
    """

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {parameter.name: arguments.pop(parameter.name) for parameter in _PARAMETERS}
        options = TableOptions(
            columns=dict(_pairs("--column", given.pop("column"))),
            units=dict(_pairs("--unit", given.pop("unit"))),
            where=_pairs("--where", given.pop("where")),
            missing=tuple(given.pop("missing") or ()),
            **given,
        )
        command(**arguments, table_options=options)
        for text in options.take_unused():
            note(text)

    signature = inspect.signature(command, eval_str=True)
    own = [entry for name, entry in signature.parameters.items() if name != "table_options"]
    set_parameters(run, [*own, *_PARAMETERS])
    return run
