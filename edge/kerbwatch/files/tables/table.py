"""A user's table as columns of text or numbers, with the line that each row came from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables._cells import (
    is_missing,
    is_number,
    name_key,
    no_value_codes,
    parse_number,
    proven_marks,
    quoted,
    reads_either_way,
    split_brackets,
)
from kerbwatch.files.tables._files import load_rows
from kerbwatch.files.tables._layout import find_layout
from kerbwatch.files.tables.options import NO_OPTIONS, TableOptions

Column = str | int  # a header in any case, or a position from 0


@dataclass(frozen=True)
class Table:
    """Rows count from 0. `notes` says what was assumed, and grows as columns are read."""

    path: Path
    headers: Sequence[str]  # `column 1` and so on where the file has none
    has_header: bool
    rows: Sequence[Sequence[str]] = field(repr=False)
    lines: Sequence[int] = field(repr=False)
    remarks: Sequence[str]  # the text of title, comment and footer rows
    separator: str
    options: TableOptions
    notes: list[str]

    def __len__(self) -> int:
        return len(self.rows)

    def note(self, assumption: str) -> None:
        if assumption not in self.notes:
            self.notes.append(assumption)

    def error(
        self, cause: str, row: int | None = None, column: Column | None = None
    ) -> KerbwatchError:
        """An error to raise, naming the file and, where given, the line and the column."""
        place = str(self.path)
        if row is not None:
            place += f", line {self.lines[row]}"
        if column is not None:
            place += f", column {quoted(self.headers[self.index(column)])}"
        return KerbwatchError(f"{place}: {cause}")

    def find(self, *names: str) -> int | None:
        """The position of the first of `names` that heads a column or was given by --column.

        Case, spaces and punctuation do not matter, nor does a header's bracketed unit.
        """
        keys = {name_key(name) for name in names}
        for name, header in self.options.columns.items():
            if name_key(name) in keys:
                return self.named_by_user(header)
        return next((at for name in names if (at := self._match(name)) is not None), None)

    def index(self, column: Column, *other_names: str) -> int:
        """Like `find`, for a column that must be there."""
        if isinstance(column, int):
            return column
        found = self.find(column, *other_names)
        if found is None:
            raise self.error(
                f"no column {column!r} among {self.listed_headers()}; "
                f"name it with --column {column}=HEADER"
            )
        return found

    def named_by_user(self, header: str) -> int:
        """The column that an option names, by its header or by its number from 1."""
        found = self._match(header)
        if found is None and header.isdecimal() and 1 <= int(header) <= len(self.headers):
            return int(header) - 1
        if found is None:
            raise self.error(f"no column {header!r} among {self.listed_headers()}")
        return found

    def listed_headers(self) -> str:
        more = ", ..." if len(self.headers) > 40 else ""
        return ", ".join(map(quoted, self.headers[:40])) + more

    def _match(self, name: str) -> int | None:
        key = name_key(name)
        for matches in (
            [header == name for header in self.headers],
            [name_key(header) == key for header in self.headers],
            [name_key(split_brackets(header)[0]) == key for header in self.headers],
        ):
            found = [at for at, matched in enumerate(matches) if matched]
            if len(found) > 1:
                numbers = " and ".join(str(at + 1) for at in found)
                raise self.error(
                    f"columns {numbers} are all called {name!r}; choose one by its number, "
                    f"as in --column {name}={found[0] + 1}"
                )
            if found:
                return found[0]
        return None

    def text(self, column: Column) -> list[str]:
        """The cells as written, less the spaces around them."""
        at = self.index(column)
        return [row[at] for row in self.rows]

    def is_missing(self, cell: str) -> bool:
        return is_missing(cell) or cell.casefold() in map(str.casefold, self.options.missing)

    def is_numeric(self, column: Column) -> bool:
        """Whether most of the cells that hold anything are numbers."""
        cells = [cell for cell in set(self.text(column)) if not self.is_missing(cell)]
        return 2 * sum(map(is_number, cells)) >= len(cells) > 0

    def numbers(self, column: Column, *, required: bool = False) -> NDArray[np.float64]:
        """NaN stands for a cell with no value, which is an error if `required`."""
        cells = self.text(column)
        # A workbook's number 1.234 and the text "1.234" are equal as strings only.
        distinct = dict.fromkeys((type(cell), cell) for cell in cells)
        written = [cell for _, cell in distinct if not self.is_missing(cell)]
        marks = self._decimal_marks(column, written)
        codes = {parse_number(code, ".") for code in self.options.missing}
        parsed = {}
        for cell in written:
            readings = (parse_number(cell, mark) for mark in marks)
            number = next((number for number in readings if number is not None), None)
            if number is None:
                cure = "check --decimal" if is_number(cell) else "if it means no value, give "
                cure += "" if is_number(cell) else f"--missing {quoted(cell)}"
                cause = f"{quoted(cell)} is not a number; {cure}"
                raise self.error(cause, cells.index(cell), column)
            parsed[type(cell), cell] = math.nan if number in codes else number
        values = np.array([parsed.get((type(cell), cell), math.nan) for cell in cells], float)
        if required and np.isnan(values).any():
            raise self.error("a number is needed here", int(np.isnan(values).argmax()), column)
        return values

    def measurements(self, column: Column) -> NDArray[np.float64]:
        """Like `numbers`, but an instrument's codes for no value, such as −999, give NaN too."""
        values = self.numbers(column)
        if not self.options.missing:
            for code in no_value_codes(values):
                self.note(f"{code:g} means no value (--missing)")
                values[values == code] = math.nan
        return values

    def _decimal_marks(self, column: Column, cells: list[str]) -> list[str]:
        if self.options.decimal:
            return ["," if self.options.decimal == "comma" else "."]
        marks = proven_marks(cells)
        doubtful = next(filter(reads_either_way, cells), None)
        if doubtful and not marks:
            marks = self._marks_in_file
            if "." in doubtful and self.separator != ";" and marks != {","}:
                marks = {"."}
        if doubtful and len(marks) != 1:
            raise self.error(
                f"the mark in {quoted(doubtful)} could set off decimals or thousands; "
                "give --decimal point or --decimal comma",
                self.text(column).index(doubtful),
                column,
            )
        if "," in marks:
            self.note("the decimal mark is a comma (--decimal)")
        elif doubtful and "," in doubtful:
            self.note("commas in numbers set off thousands (--decimal)")
        return sorted(marks) or ["."]

    @cached_property
    def _marks_in_file(self) -> set[str]:
        return proven_marks({cell for row in self.rows for cell in row})

    def select(self, rows: Sequence[int]) -> "Table":
        """A table of those rows. It shares this one's notes."""
        return replace(
            self, rows=[self.rows[at] for at in rows], lines=[self.lines[at] for at in rows]
        )


def read_table(path: str | Path, options: TableOptions = NO_OPTIONS) -> Table:
    """Read delimited text or a workbook. Raises `KerbwatchError` rather than guess wildly."""
    path = Path(path)
    notes: list[str] = []
    rows, separator = load_rows(path, options, notes)
    layout = find_layout(rows, path, options.header_line, notes)
    headers = layout.headers or [""] * len(layout.rows[0].cells)
    table = Table(
        path=path,
        headers=[header or f"column {number}" for number, header in enumerate(headers, 1)],
        has_header=layout.headers is not None,
        rows=[row.cells for row in layout.rows],
        lines=[row.line for row in layout.rows],
        remarks=layout.remarks,
        separator=separator,
        options=options,
        notes=notes,
    )
    for header in dict(options.where):
        table = _keep(table, header, [value for name, value in options.where if name == header])
    return table


def _keep(table: Table, header: str, values: list[str]) -> Table:
    def comparable(cell: str) -> float | str:
        number = parse_number(cell, "." if "." in cell else ",")
        return cell.casefold() if number is None else number

    column = table.named_by_user(header)
    cells = table.text(column)
    wanted = set(map(comparable, values))
    matching = {cell for cell in set(cells) if comparable(cell) in wanted}
    kept = [row for row, cell in enumerate(cells) if cell in matching]
    if not kept:
        examples = ", ".join(map(quoted, list(dict.fromkeys(cells))[:8]))
        raise table.error(f"no row has {' or '.join(values)}; it holds {examples}", column=column)
    table.note(f"kept the {len(kept)} of {len(table)} rows where {header} is {' or '.join(values)}")
    return table.select(kept)
