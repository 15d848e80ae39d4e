"""Reads a census in blocks of rows, so that a city's network never stands in memory as text.

The table reader takes any file whole. Only a large and plain one is cut into blocks, which NumPy
parses; a block with anything unusual in it goes back to the table reader's rules and errors.
"""

import codecs
import csv
import re
import tempfile
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import Table, TableOptions, read_table
from kerbwatch.studies.columns import is_total

_LARGE_BYTES = 2 * 2**20
_BLOCK_LINES = 50_000
_SAMPLE_LINES = 1000

_HOUR = re.compile(r"(?:h|hr|hour)?[ _]?(\d\d?)(?!\d)[-–\d:. apmh]*", re.IGNORECASE)


class PlainBlock:
    """The part of `Table` that a census needs, over parsed columns."""

    def __init__(self, cells: NDArray[Any], first_line: int) -> None:
        self._cells = cells
        self.lines = np.arange(first_line, first_line + len(cells))

    def text(self, column: int) -> Any:
        return self._cells[f"f{column}"].tolist()

    def numbers(self, column: int) -> Floats:
        return self._cells[f"f{column}"].astype(np.float64)


Block = Table | PlainBlock


class Source:
    """A census file. `table` holds all of it or, if it is large and plain, its first rows."""

    def __init__(self, path: Path, options: TableOptions) -> None:
        sample = _plain_sample(path, options)
        self._in_blocks = sample is not None
        self.table = sample or read_table(path, options)
        if (first := _first_hour_column(self.table)) is not None:
            self.table, self._in_blocks = _row_for_each_hour(self.whole(), first), False

    def whole(self) -> Table:
        return read_table(self.table.path, self.table.options) if self._in_blocks else self.table

    def blocks(self, numeric: Collection[int]) -> Iterator[Block]:
        if not self._in_blocks:
            yield self.table
            return
        # Whole numbers are parsed several times faster.
        whole = {at for at in numeric if all(map(str.isdecimal, self.table.text(at)))}
        kinds = {at: "i8" if at in whole else "f8" for at in numeric}
        with self.table.path.open(encoding="utf-8-sig") as file:
            file.readline()
            first_line = 2
            while lines := list(islice(file, _BLOCK_LINES)):
                if "".join(lines).count('"') % 2:  # the block ends inside a quoted cell
                    for line in islice(file, _SAMPLE_LINES):
                        lines.append(line)
                        if line.count('"') % 2:
                            break
                yield (
                    self._parse(lines, first_line, kinds)
                    or self._parse(lines, first_line, dict.fromkeys(numeric, "f8"))
                    or self._split(lines, first_line)
                )
                first_line += len(lines)

    def _parse(self, lines: list[str], first: int, kinds: Mapping[int, str]) -> PlainBlock | None:
        fields = [(f"f{at}", kinds.get(at, "O")) for at in range(len(self.table.headers))]
        if not lines[0].strip():
            return None
        try:
            cells = np.loadtxt(
                lines, fields, comments=None, delimiter=self.table.separator, quotechar='"', ndmin=1
            )
        except (ValueError, OverflowError):
            return None
        plain = len(cells) == len(lines) and all(np.isfinite(cells[f"f{at}"]).all() for at in kinds)
        return PlainBlock(cells, first) if plain else None

    def _split(self, lines: list[str], first_line: int) -> Table:
        table, rows, numbers = self.table, [], []
        width = len(table.headers)
        reader = csv.reader(lines, delimiter=table.separator)
        try:
            for cells in reader:
                row = [cell.strip() for cell in cells]
                if any(row[width:]):
                    raise csv.Error(f"{len(row)} cells under a header of {width}")
                if any(row) and row != table.headers:
                    rows.append((row + [""] * width)[:width])
                    numbers.append(first_line + reader.line_num - 1)
        except csv.Error as error:
            line = first_line + reader.line_num - 1
            raise KerbwatchError(f"{table.path}, line {line}: {error}") from None
        return replace(table, rows=rows, lines=numbers)


def _plain_sample(path: Path, options: TableOptions) -> Table | None:
    """The first rows of a large UTF-8 file of commas or tabs that begins with its header."""
    special = options.where or options.missing or options.encoding or options.decimal == "comma"
    if special or not path.is_file() or path.stat().st_size < _LARGE_BYTES:
        return None
    with path.open("rb") as file, tempfile.TemporaryDirectory() as folder:
        head = Path(folder) / "head.csv"
        head.write_bytes(b"".join(file.read(_LARGE_BYTES).splitlines(True)[:-1][:_SAMPLE_LINES]))
        file.seek(0)
        try:
            pieces = iter(lambda: file.read(2**20), b"")
            if any("\0" in text for text in codecs.iterdecode(pieces, "utf-8")):
                return None
            table = read_table(head, options)
        except (UnicodeDecodeError, KerbwatchError):
            return None
    plain = table.has_header and table.lines[0] == 2 and table.separator in (",", "\t")
    return replace(table, path=path) if plain else None


class Distinct:
    """Numbers the different values that some columns take together, such as links or times."""

    def __init__(self, columns: Sequence[int]) -> None:
        self._columns = list(dict.fromkeys(columns))
        self._codes: dict[tuple[str, ...], int] = defaultdict(count().__next__)
        self._first_lines: list[int] = []

    def codes(self, block: Block) -> NDArray[np.int32]:
        rows = len(block.lines)
        if self._codes and not self._columns:
            return np.zeros(rows, np.int32)
        keys = zip(*map(block.text, self._columns), strict=True) if self._columns else [()] * rows
        codes = np.fromiter(map(self._codes.__getitem__, keys), np.int32, rows)
        seen, first_rows = np.unique(codes, return_index=True)
        new_rows = first_rows[seen >= len(self._first_lines)]
        self._first_lines += [int(block.lines[row]) for row in new_rows]
        return codes

    def table(self, like: Table) -> Table:
        """A row for each code, with the other columns empty."""
        rows = [[""] * len(like.headers) for _ in self._codes]
        for row, key in zip(rows, self._codes, strict=True):
            for column, cell in zip(self._columns, key, strict=True):
                row[column] = cell if cell == cell.strip() else cell.strip()  # keeps a cell's type
        return replace(like, rows=rows, lines=self._first_lines)


def _first_hour_column(table: Table) -> int | None:
    """Where 24 headers run like `0`, `h01` or `12:00-1:00 AM` through a day."""
    numbers = [int(found[1]) if (found := _HOUR.fullmatch(h)) else None for h in table.headers]
    for first in range(len(numbers) - 23):
        run = numbers[first : first + 24]
        clock = [None if number is None else number % 12 for number in run]
        if any(clock == [(hour + ending) % 12 for hour in range(24)] for ending in (0, 1)):
            return first
    return None


def _row_for_each_hour(table: Table, first: int) -> Table:
    hours = {first + hour: hour for hour in range(24)}
    kept = [at for at, name in enumerate(table.headers) if at not in hours and not is_total(name)]
    table.note(f"the 24 columns from {table.headers[first]!r} are the hours from midnight")
    return table.row_for_each_hour(hours, kept, "count")
