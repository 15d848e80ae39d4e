"""Refuses a table that is small as a file, but would fill the memory once laid out as a grid."""

import re
import zipfile
from pathlib import Path
from typing import IO

from kerbwatch.core.errors import KerbwatchError

MAX_ROWS = 5_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 30_000_000
_PIECE_BYTES = 1 << 20
_LONGEST_TAG_BYTES = 400
# A cell that only has a format closes itself, and takes no room.
_FILLED_CELL = re.compile(
    rb"""[<:]c\s[^<>]{0,200}?\br=["']([A-Za-z]{1,9})(\d{1,20})[^<>/]{0,200}>"""
)


def check_extent(path: Path, rows: int, columns: int, cells: int) -> None:
    for count, most, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (cells, MAX_CELLS, "cells"),
    ):
        if count > most:
            raise KerbwatchError(
                f"{path}: spans {count:,} {what}, and the limit is {most:,};"
                " delete any stray cell far from the table, or split it into parts"
            )


def check_workbook(archive: zipfile.ZipFile, path: Path) -> None:
    """Every member is unpacked, which also shows up one that is larger than it claims."""
    cells = 0
    for name in archive.namelist():
        with archive.open(name) as member:
            rows, columns = _sheet_extent(member)
        cells += rows * columns
        check_extent(path, rows, columns, cells)


def _sheet_extent(xml: IO[bytes]) -> tuple[int, int]:
    rows, letters, text = 0, {b""}, b""
    while piece := xml.read(_PIECE_BYTES):
        text = text[-_LONGEST_TAG_BYTES:] + piece
        if found := _FILLED_CELL.findall(text):
            columns, numbers = zip(*found, strict=True)
            letters.update(columns)
            rows = max(rows, *map(int, set(numbers)))
    return rows, max(map(_column_number, letters))


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))
