"""From a file's bytes to rows of text: archives, workbooks and encodings."""

import gzip
import io
import re
import zipfile
import zlib
from datetime import datetime, timedelta
from pathlib import Path
from typing import IO

from python_calamine import CalamineError, CalamineWorkbook

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables._cells import Row, StoredNumber
from kerbwatch.files.tables._delimited import split_rows
from kerbwatch.files.tables._encodings import decode
from kerbwatch.files.tables._extent import check_extent, check_workbook
from kerbwatch.files.tables.options import TableOptions

MAX_BYTES = 100 * 2**20
_MAX_WORKBOOK_BYTES = 4 * MAX_BYTES  # unpacked XML is about four times the same table as CSV


def load_rows(path: Path, options: TableOptions, notes: list[str]) -> tuple[list[Row], str]:
    """The rows that hold anything, and the separator ("" for a workbook)."""
    rows, separator = _load(path, options, notes)
    columns = max((len(row.cells) for row in rows), default=0)
    check_extent(path, len(rows), columns, len(rows) * columns)  # short rows will be filled up
    return rows, separator


def _load(path: Path, options: TableOptions, notes: list[str]) -> tuple[list[Row], str]:
    try:
        with path.open("rb") as file:
            content = _read_limited(file, path)
        if content.startswith(b"\x1f\x8b"):
            content = _read_limited(gzip.GzipFile(fileobj=io.BytesIO(content)), path)
        if content.startswith(b"PK\x03\x04"):
            content = _unzip(content, path)
    except (OSError, EOFError, RuntimeError, ValueError, zlib.error, zipfile.BadZipFile) as error:
        cause = getattr(error, "strerror", None) or f"the file is damaged ({error})"
        raise KerbwatchError(f"{path}: {cause}") from error
    if content.startswith(b"PAR1"):
        raise KerbwatchError(f"{path}: Parquet is not read; save the table as CSV")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook_rows(content, path, options.sheet, notes), ""
    return split_rows(decode(content, path, options.encoding, notes), path, options, notes)


def _read_limited(file: IO[bytes] | gzip.GzipFile, path: Path) -> bytes:
    content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise KerbwatchError(f"{path}: larger than {MAX_BYTES >> 20} MiB; split it into parts")
    return content


def _unzip(content: bytes, path: Path) -> bytes:
    """The one file in an archive. A workbook, which is an archive too, stays as it is."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
        if {"[Content_Types].xml", "mimetype", "xl/workbook.xml"} & set(names):
            if sum(member.file_size for member in archive.infolist()) > _MAX_WORKBOOK_BYTES:
                raise KerbwatchError(f"{path}: the workbook is too large; split it into parts")
            check_workbook(archive, path)
            return content
        if len(names) != 1:
            raise KerbwatchError(f"{path}: holds {len(names)} files; unpack it and name one")
        with archive.open(names[0]) as member:
            return _read_limited(member, path)


def _workbook_rows(content: bytes, path: Path, wanted: str | None, notes: list[str]) -> list[Row]:
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = workbook.sheet_names
        sheets = {
            name: workbook.get_sheet_by_name(name)
            for name in names
            if wanted is None or name.casefold() == wanted.casefold()
        }
        if not sheets:
            raise KerbwatchError(f"{path}: no sheet {wanted!r}; it has {', '.join(names)}")
        # A cover or a sheet of remarks is smaller than the data it describes.
        name = max(sheets, key=lambda name: sheets[name].height * sheets[name].width)
        rows, columns = (index + 1 for index in sheets[name].end or (0, 0))
        check_extent(path, rows, columns, rows * columns)
        grid = sheets[name].to_python(skip_empty_area=False)
    except CalamineError as error:
        raise KerbwatchError(f"{path}: not a workbook that can be read ({error})") from error
    if len(sheets) > 1:
        notes.append(f"read sheet {name!r}, the largest of {', '.join(names)} (--sheet)")
    texts = (Row(line, [_cell_text(cell) for cell in cells]) for line, cells in enumerate(grid, 1))
    return [row for row in texts if any(row.cells)]


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return StoredNumber(int(cell) if cell.is_integer() and abs(cell) < 1e15 else cell)
    if isinstance(cell, datetime):  # a stored 01:00 can come back as 00:59:59.999
        nearest = (cell + timedelta(seconds=0.5)).replace(microsecond=0)
        return str(nearest if abs(nearest - cell) < timedelta(seconds=0.005) else cell)
    if isinstance(cell, timedelta):  # how a workbook keeps 24:00
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell).strip()
