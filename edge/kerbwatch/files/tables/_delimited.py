"""Splits text into rows and cells, and finds the separator."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables._cells import Row, is_number, is_value
from kerbwatch.files.tables._extent import check_extent
from kerbwatch.files.tables.options import TableOptions

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 300


def split_rows(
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
    check_extent(path, lines, 0, lines + (0 if separator == " " else text.count(separator)))
    return _parse(text, separator, path), separator


def _with_blanks_marked(text: str) -> str:
    """In right-aligned columns a blank is an empty cell, and must not shift those after it."""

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
