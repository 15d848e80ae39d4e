"""Reads a file's bytes into rows of text: archives, workbooks, encodings and separators."""

import codecs
import csv
import gzip
import io
import json
import re
import unicodedata
import zipfile
import zlib
from collections import Counter
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import IO

import charset_normalizer
from python_calamine import CalamineError, CalamineWorkbook

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables._cells import Row, StoredNumber, is_number, is_value
from kerbwatch.files.tables.options import TableOptions

_MAX_ROWS = 5_000_000
_MAX_COLUMNS = 16_384
_MAX_CELLS = 30_000_000
_PIECE_BYTES = 1 << 20
_MAX_TAG_BYTES = 400
# A cell that only has a format closes itself, and takes no room.
_FILLED_CELL = re.compile(
    rb"""[<:]c\s[^<>]{0,200}?\br=["']([A-Za-z]{1,9})(\d{1,20})[^<>/]{0,200}>"""
)

_BYTE_ORDER_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
# Invisible marks go. Fixed spaces and full-width forms become plain, except for separators.
_PLAIN = str.maketrans(
    dict.fromkeys("\ufeff\u200b\u200e\u200f", "")
    | dict.fromkeys("\xa0\u202f\u3000", " ")
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F) if chr(code) not in ',;|"'}
)
_CODE_PAGES = "cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp874 gb18030 cp932 cp949 big5"

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 300

MAX_BYTES = 100 * 2**20
_MAX_WORKBOOK_BYTES = 4 * MAX_BYTES  # unpacked XML is about four times the same table as CSV


def _check_extent(path: Path, rows: int, columns: int, cells: int) -> None:
    for count, maximum, what in (
        (rows, _MAX_ROWS, "rows"),
        (columns, _MAX_COLUMNS, "columns"),
        (cells, _MAX_CELLS, "cells"),
    ):
        if count > maximum:
            raise KerbwatchError(
                f"{path}: spans {count:,} {what}, and the limit is {maximum:,};"
                " delete any stray cell far from the table, or split it into parts"
            )


def _check_workbook(archive: zipfile.ZipFile, path: Path) -> None:
    """Checks a workbook's extent. Unpacking also shows up a member larger than it claims."""
    cells = 0
    for name in archive.namelist():
        with archive.open(name) as member:
            rows, columns = _sheet_extent(member)
        cells += rows * columns
        _check_extent(path, rows, columns, cells)


def _sheet_extent(xml: IO[bytes]) -> tuple[int, int]:
    rows, letters, text = 0, {b""}, b""
    while piece := xml.read(_PIECE_BYTES):
        text = text[-_MAX_TAG_BYTES:] + piece
        if found := _FILLED_CELL.findall(text):
            columns, numbers = zip(*found, strict=True)
            letters.update(columns)
            rows = max(rows, *map(int, set(numbers)))
    return rows, max(map(_column_number, letters))


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def _decode(content: bytes, path: Path, encoding: str | None, notes: list[str]) -> str:
    if encoding is None:
        content = _repair_utf8(content, notes)
        encoding = _find_encoding(content, notes)
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise KerbwatchError(f"--encoding: {encoding!r} is not a known encoding") from error
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise KerbwatchError(
            f"{path}, line {line}: not {encoding} text; name its encoding with --encoding"
        ) from error
    text = text.rstrip("\x00\x1a")  # loggers pad their files; DOS ends them with Ctrl-Z
    if text.startswith("%PDF") or "\x00" in text.partition("\n")[0]:
        raise KerbwatchError(f"{path}: not a table; give CSV, TSV or a workbook")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise KerbwatchError(f"{path}, line {line}: a NUL byte, so the file is damaged or not text")
    return unicodedata.normalize("NFC", text if text.isascii() else text.translate(_PLAIN))


def _repair_utf8(content: bytes, notes: list[str]) -> bytes:
    """Repairs UTF-8 into which a few Western characters of another encoding were pasted."""
    text = content.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", text))
    if not strays or len(re.findall("[\x80-\u07ff]", text)) <= 3 * strays or "\x00" in text:
        return content
    notes.append(f"{strays} bytes are not UTF-8, and are read as Latin-1 (--encoding)")
    return re.sub("[\udc80-\udcff]", lambda stray: chr(ord(stray[0]) - 0xDC00), text).encode()


def _find_encoding(content: bytes, notes: list[str]) -> str:
    if content.startswith(_BYTE_ORDER_MARKS):  # UTF-32's little-endian mark begins with UTF-16's
        return json.detect_encoding(content)
    head = content[:2000]
    even_zeros, odd_zeros = head[0::2].count(0), head[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(head) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        encoding = _legacy_encoding(content)
        notes.append(f"not UTF-8, so read as {encoding}, which is a guess (--encoding)")
        return encoding
    return "utf-8"


def _legacy_encoding(content: bytes) -> str:
    # Western text has its accents and unit signs one or two at a time, which is too little for
    # a statistical guess. Other scripts come in whole words.
    if not re.search(rb"[\x80-\xff]{3}", content):
        if re.search(rb"\xe6g/m|\xf8C", content):
            return "cp850"
        if re.search(rb"\xa1C", content):
            return "mac_roman"
        return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"
    foreign = b"\n".join(line for line in content.splitlines() if not line.isascii())
    guess = charset_normalizer.from_bytes(
        foreign[:100_000], cp_isolation=_CODE_PAGES.split()
    ).best()
    return guess.encoding if guess else "latin-1"


def _split_rows(
    text: str, path: Path, options: TableOptions, notes: list[str]
) -> tuple[list[Row], str]:
    """The rows that hold anything, and the separator."""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r'\s*(\{\s*"|\[\s*[{\[]|<[?!]|<html)', text, re.IGNORECASE):
        raise KerbwatchError(f"{path}: JSON, XML or a web page, not a table; give CSV or xlsx")
    separator = options.separator and _SEPARATOR_NAMES.get(options.separator, options.separator)
    if declared := re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE):  # Excel's first line
        separator, text = separator or declared[1], text[declared.end() :]
    if not separator:
        separator = _find_separator(text)
        if separator != ",":
            notes.append(f"cells are separated by {separator!r} (--separator)")
    if len(separator) != 1 or separator in '"\n':
        raise KerbwatchError(f"--separator: give one character, tab or space, not {separator!r}")
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", _with_blanks_marked(text).replace("\t", " "))
    lines = text.count("\n")
    _check_extent(path, lines, 0, lines + (0 if separator == " " else text.count(separator)))
    return _parse(text, separator, path), separator


def _with_blanks_marked(text: str) -> str:
    """Marks the empty cells of right-aligned columns, so that they do not shift later ones."""

    def word_ends(line: str) -> tuple[int, ...]:
        return tuple(word.end() for word in re.finditer(r"\S+", line))

    lines = text.split("\n")
    shapes = Counter(word_ends(line) for line in lines[:_SAMPLE_LINES] if "  " in line)
    edges = max((shape for shape, count in shapes.items() if count > 1), key=len, default=())
    for at, line in enumerate(lines if edges else ()):
        words = line.split()
        if 0 < len(words) < len(edges) and set(ends := word_ends(line)) <= set(edges):
            by_end = dict(zip(ends, words, strict=True))
            lines[at] = " ".join(by_end.get(edge, '""') for edge in edges)
    return "\n".join(lines)


def _find_separator(text: str) -> str:
    """The separator that leaves the most whole numbers and dates, then the most even rows."""
    lines = list(islice(filter(str.strip, io.StringIO(text[:1_000_000])), _SAMPLE_LINES))
    lines = [line[:50_000].strip(" \n") for line in lines]
    if lines and not re.search("[,;\t|]", lines[0]) and all(map(is_number, lines[1:])):
        return "\t"  # one column, whose commas are decimal marks
    scores = {}
    for separator in "\t;|,":
        rows = [_split_line(line, separator) for line in lines]
        rows = [row for row in rows if len(row) > 1]
        if rows:
            values = sum(len(cell) for row in rows for cell in row if is_value(cell))
            scores[separator] = values, max(Counter(map(len, rows)).values())
    if not any(values for values, _ in scores.values()):
        spaced = [line.split() for line in lines if not is_value(line)]
        if sum(len(row) > 1 and any(map(is_value, row)) for row in spaced) >= len(lines) / 2 > 0:
            return " "
    best = max(scores, key=lambda separator: scores[separator], default=",")
    if best == "," and lines and "," not in lines[0]:  # so its commas may be decimal marks
        return next((each for each in scores if scores[each][1] == len(lines)), best)
    return best


def _split_line(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _parse(text: str, separator: str, path: Path, *, strict: bool = True) -> list[Row]:
    reader = csv.reader(
        io.StringIO(text + "\n\n"), delimiter=separator, skipinitialspace=True, strict=strict
    )
    rows, line = [], 1
    try:
        for cells in reader:
            if not strict and reader.line_num > line:
                raise csv.Error  # a stray quote has swallowed the lines after it
            cells = [cell.strip() for cell in cells]
            if any(cells):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:  # text after a closing quote is harmless while it stays on its line
            return _parse(text, separator, path, strict=False)
        raise KerbwatchError(
            f"{path}, line {line}: a quotation mark is never closed, or a cell is over 128 KiB"
        ) from error
    return rows


def load_rows(path: Path, options: TableOptions, notes: list[str]) -> tuple[list[Row], str]:
    """The rows that hold anything, and the separator ("" for a workbook)."""
    rows, separator = _load(path, options, notes)
    columns = max((len(row.cells) for row in rows), default=0)
    _check_extent(path, len(rows), columns, len(rows) * columns)  # short rows will be filled up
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
    return _split_rows(_decode(content, path, options.encoding, notes), path, options, notes)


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
            _check_workbook(archive, path)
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
        _check_extent(path, rows, columns, rows * columns)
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
