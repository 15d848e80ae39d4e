"""How every study prints its results, gives JSON, saves CSV and a page, and runs its examples.

@study_command(app, "drive")
def drive(trace: Path) -> Results: ...
"""

import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import typer
from markupsafe import Markup

from kerbwatch.cli._examples import EXAMPLE_OPTIONS, command_with_examples
from kerbwatch.cli._output import JsonOption, note, print_json, print_table
from kerbwatch.cli._table_options import set_parameters, with_table_options
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files import pages
from kerbwatch.files.spreadsheets import write_csv
from kerbwatch.files.tables import NO_OPTIONS
from kerbwatch.studies.results import Results, ResultTable, Row, in_words

_PRINTED_ROWS = 80
_PAGE_ROWS = 500
_CSV_HELP = "Write the main table to a .csv file, or every table to a folder."
_OPTIONS = {
    "as_json": (JsonOption, False),
    "csv": (Annotated[Path | None, typer.Option("--csv", help=_CSV_HELP)], None),
    "html": (Annotated[Path | None, typer.Option("--html", help="Write a page with plots.")], None),
}

Study = Callable[..., Results]


def study_command(
    app: typer.Typer, words: str, *, examples: bool = True
) -> Callable[[Study], None]:
    """Register a function that returns `Results`. `words` is what follows `kerbwatch`.

    A parameter called `table_options` gets the table reader's options.
    """

    options = {**_OPTIONS, **(EXAMPLE_OPTIONS if examples else {})}

    def register(study: Study) -> None:
        @functools.wraps(study)
        def run(**arguments: Any) -> None:
            own = {name: arguments.pop(name) for name in options}
            _refuse_overwriting([own["csv"], own["html"]], arguments.values())
            results = study(**arguments)
            unused = arguments.get("table_options", NO_OPTIONS).take_unused()
            results = replace(results, notes=[*results.notes, *unused])
            _present(results, own["as_json"], own["csv"], own["html"])

        signature = inspect.signature(study, eval_str=True)
        parameters = [*signature.parameters.values()] + [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=value, annotation=kind)
            for name, (kind, value) in options.items()
        ]
        set_parameters(run, parameters)
        command = with_table_options(run) if "table_options" in signature.parameters else run
        app.command(words.split()[-1], cls=command_with_examples(words) if examples else None)(
            command
        )

    return register


def _present(results: Results, as_json: bool, csv: Path | None, html: Path | None) -> None:
    notes = list(dict.fromkeys(results.notes))
    if csv:
        _write_tables(results, csv)
    if html:
        html.parent.mkdir(parents=True, exist_ok=True)
        pages.write_page(html, results.title, _blocks(results, notes))
    if as_json:
        print_json({**results.document, "notes": notes})
    else:
        print(results.title)
        for table in results.tables:
            if table.printed:
                rows, title = _first_rows(table, _PRINTED_ROWS)
                print_table(table.headings, rows, f"\n{title}")
        print(flush=True)
    for text in notes:
        note(text)
    for path in filter(None, (csv, html)):
        note(f"Wrote {path}")


def _refuse_overwriting(outputs: list[Path | None], arguments: Iterable[object]) -> None:
    given = [each for value in arguments for each in (value if type(value) is list else [value])]
    inputs = {path.resolve() for path in given if isinstance(path, Path)}
    for path in filter(None, outputs):
        if path.resolve() in inputs:
            raise KerbwatchError(f"{path}: this would overwrite another of the command's files")
        inputs.add(path.resolve())


def _first_rows(table: ResultTable, maximum: int) -> tuple[list[Row], str]:
    rows = list(islice(table.each_row(), maximum + 1))
    cut = f" (the first {maximum} rows; --csv FOLDER saves all)" if len(rows) > maximum else ""
    return rows[:maximum], table.title + cut


def _write_tables(results: Results, target: Path) -> None:
    if target.suffix.lower() == ".csv":
        name = results.main_table or results.tables[0].name
        files = {target: next(table for table in results.tables if table.name == name)}
    else:
        files = {target / f"{table.name}.csv": table for table in results.tables}
    for path, table in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", encoding="utf-8", newline="") as out:
            write_csv(out, table.headings, table.each_row())


def _blocks(results: Results, notes: list[str]) -> Iterator[Markup]:
    """The first table is the answer, so it stands above the plots."""
    for number, table in enumerate(results.tables):
        if table.on_page:
            rows, title = _first_rows(table, _PAGE_ROWS)
            yield pages.heading(title)
            yield pages.table([in_words(heading) for heading in table.headings], rows)
        if number == 0:
            yield from results.figures()
    if notes:
        yield pages.heading("Assumptions and notes")
        yield pages.bullets(notes)
