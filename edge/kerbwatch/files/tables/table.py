"""A user's table as columns of text or numbers, and the one lookup of a column and its unit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.units import Amount, convert, parse_unit, seconds_in, symbol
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
from kerbwatch.files.tables.options import NO_OPTIONS, OptionValue, TableOptions, mark_used
from kerbwatch.files.tables.quantities import implied_unit, quantity_of, split_unit

Column = str | int  # a header in any case, or a position from 0


@dataclass(frozen=True)
class Table:
    """A user's table. Rows count from 0, and `notes` of what was assumed grow as it is read."""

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

    def find(
        self, *names: str, measured: bool = False, catalogue: bool = False, first: bool = False
    ) -> int | None:
        """The position of the column that plays a role. `names` are the role and its synonyms.

        In order of precedence, and whatever the case, spaces and punctuation:

        1. the column that --column gives for one of the names;
        2. for each name in turn, a header that is the name, then the name with brackets after it,
           then, if the column is `measured`, the name with a unit after it, as in `speed_mph`;
        3. with `catalogue`, any header that the catalogue of quantities knows for the role.

        Columns that match equally well are an error, unless the `first` of them will do.
        """

        def in_catalogue(name: str) -> bool:
            return catalogue and quantity_of(name) == names[0]

        if (given := self.given(*names, *filter(in_catalogue, self.options.columns))) is not None:
            return given
        for name in names:
            if found := self._headed(name, measured or catalogue):
                return self._choose(found, name, first)
        found = [at for at, header in enumerate(self.headers) if in_catalogue(header)]
        return self._choose(found, names[0], first) if found else None

    def index(self, column: Column, *synonyms: str, **how: bool) -> int:
        """Like `find`, for a column that must be there."""
        if isinstance(column, int):
            return column
        found = self.find(column, *synonyms, **how)
        if found is None:
            raise self.error(
                f"no column {column!r} among {self.listed_headers()}; "
                f"name it with --column {column}=HEADER"
            )
        return found

    def given(self, *names: str) -> int | None:
        """The column that --column gives for one of `names`."""
        header = self.column_option(*names)
        return None if header is None else self.named_by_user(mark_used(header))

    def column_option(self, *names: str) -> str | None:
        """What --column says for the first of `names` that it mentions. The last mention wins."""
        headers = {name_key(name): header for name, header in self.options.columns.items()}
        header = next((headers[key] for key in map(name_key, names) if key in headers), None)
        if header is None or not self.options.shared:
            return header
        if not self._called(header):
            if isinstance(header, OptionValue) and not header.error:
                header.error = self._no_column(header)
            return None
        has_its_own = self.options.second and any(
            quantity_of(own) in names or name_key(split_unit(own)[0]) in map(name_key, names)
            for own in self.headers
        )
        return None if has_its_own else header

    def named_by_user(self, header: str) -> int:
        """The column that an option names, by its header or by its number from 1."""
        if not (found := self._called(header)):
            raise self._no_column(header)
        return self._choose(found, header)

    def listed_headers(self) -> str:
        more = ", ..." if len(self.headers) > 40 else ""
        return ", ".join(map(quoted, self.headers[:40])) + more

    def _no_column(self, header: str) -> KerbwatchError:
        return self.error(f"no column {header!r} among {self.listed_headers()}")

    def _called(self, header: str) -> list[int]:
        numbered = header.isdecimal() and 1 <= int(header) <= len(self.headers)
        return self._headed(header) or ([int(header) - 1] if numbered else [])

    def _headed(self, name: str, measured: bool = False) -> list[int]:
        """The columns whose headers match `name` best."""
        key = name_key(name)
        tests: list[Callable[[str], bool]] = [
            lambda header: header == name,
            lambda header: name_key(header) == key,
            lambda header: name_key(split_brackets(header)[0]) == key,
            lambda header: measured and name_key(split_unit(header)[0]) == key,
        ]
        for matches in tests:
            if found := [at for at, header in enumerate(self.headers) if matches(header)]:
                return found
        return []

    def _choose(self, found: list[int], name: str, first: bool = False) -> int:
        if len(found) > 1:
            numbers = " and ".join(str(at + 1) for at in found)
            if not first:
                raise self.error(
                    f"columns {numbers} are all called {name!r}; choose one by its number, "
                    f"as in --column {name}={found[0] + 1}"
                )
            self.note(f"of columns {numbers}, the first is read as {name} (--column)")
        return found[0]

    def unit_option(self, column: int | None, *names: str) -> str | None:
        """What --unit says of a column whose role has these `names`.

        The option may name the column (by header, by number or as --column named it), then the
        role, then another of the catalogue's names for it. Among equals the last one wins.
        """
        keys = set(map(name_key, names))
        tests: tuple[Callable[[str], bool], ...] = (
            lambda name: column in self._called(self.column_option(name) or name),
            lambda name: name_key(name) in keys,
            lambda name: quantity_of(name) in names,
        )
        for matches in tests:
            found = [unit for name, unit in self.options.units.items() if unit and matches(name)]
            if found:
                return mark_used(found[-1])
        return None

    def stated_unit(self, column: int, *names: str, like: str | None = None) -> str | None:
        """A column's unit from --unit, or else from its header. An unknown one stays as written.

        `like` is a unit of the same kind, which lets a header that is only a unit be understood.
        """
        header = self.headers[column]
        own = split_unit(header)[1] or (implied_unit(header, like) if like else None)
        if not (text := self.unit_option(column, *names)):
            return own
        unit = parse_unit(text) or text
        if own not in (None, unit):
            self.note(f"--unit overrules the unit in {quoted(header)}")
        return unit

    def in_unit(
        self, value: Amount, column: int, unit: str, *names: str, assume: str | None = None
    ) -> Amount:
        """Converts from a column's stated unit. With none, it is `assume`, or else `unit`."""
        stated, name = self.stated_unit(column, *names, like=unit), names[0]
        if stated is None:
            stated, header = assume or unit, quoted(self.headers[column])
            self.note(f"{header} is taken to be in {symbol(stated)} (--unit {name}=UNIT)")
        try:
            return convert(value, stated, unit, gas=name)
        except KerbwatchError:
            written = symbol(stated) if parse_unit(stated) == stated else stated
            cause = f"{written!r} is not a unit of {name}; give one as in --unit {name}={unit}"
            raise self.error(cause, column=column) from None

    def seconds_per_unit(self, column: int, name: str, assume: float = 1.0) -> float:
        """For a column of durations, how long the unit is that --unit gives it."""
        if not (unit := self.unit_option(column, name)):
            return assume
        if (seconds := seconds_in(unit)) is None:
            raise self.error(f"{unit!r} is not a unit of time; give ms, s, min or h", column=column)
        return seconds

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

    def numbers(self, column: Column, *, required: bool = False) -> Floats:
        """A column's numbers, with NaN for no value, which is an error if `required`."""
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

    def measurements(self, column: Column) -> Floats:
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

    def row_for_each_hour(self, hours: Mapping[int, int], kept: list[int], header: str) -> "Table":
        """Turns columns into rows: the `kept` cells, each of `hours`, and its value as `header`."""
        return replace(
            self,
            headers=[*(self.headers[at] for at in kept), "hour", header],
            rows=[
                [*(row[at] for at in kept), str(hour), row[column]]
                for row in self.rows
                for column, hour in hours.items()
            ],
            lines=[line for line in self.lines for _ in hours],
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
