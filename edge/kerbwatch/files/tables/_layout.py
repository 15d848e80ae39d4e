"""Tells a table's header and data from the titles, remarks and totals around them."""

import re
from dataclasses import dataclass
from pathlib import Path

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables._cells import Row, is_missing, is_value, name_key, quoted
from kerbwatch.files.tables._header import (
    count_filled,
    find_header,
    find_value_columns,
    is_data,
    is_word,
)
from kerbwatch.files.tables._header_units import is_unit_row, lift_units, with_units

_SUMMARY = re.compile(
    r"(grand |sub|annual |daily )?(totals?|sum|summe|gesamt|mean|average|avg|median|min(imum)?"
    r"|max(imum)?|count|std|end|end of \w+)( (all|of|for) .*| ?\(.*\))?[:.]?"
    r"|(source|notes?):.*|(generated|exported)\b.*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    headers: list[str] | None
    rows: list[Row]  # all of one width
    remarks: list[str]  # the text of title, comment and footer rows


def find_layout(rows: list[Row], path: Path, header_line: int | None, notes: list[str]) -> Layout:
    if not rows:
        raise KerbwatchError(f"{path}: the file is empty")
    value_columns = find_value_columns(rows)
    if header_line is None:
        position = find_header(rows, value_columns)
    elif header_line == 0:
        position = None
    else:
        position = next((at for at, row in enumerate(rows) if row.line == header_line), None)
        if position is None:
            raise KerbwatchError(f"{path}: --header-line {header_line} names an empty line")

    headers = None
    if position is None:
        start = next((at for at, row in enumerate(rows) if is_data(row, value_columns)), 0)
        titles, body = rows[:start], rows[start:]
        notes.append("there is no header, so columns go by number (--header-line)")
    else:
        titles, body = rows[:position], rows[position + 1 :]
        headers = [" ".join(cell.split()) for cell in rows[position].cells]
        headers[0] = headers[0].removeprefix("#").strip() or headers[0]
        body = _without_repeats(rows[position], body, notes)
        while body and (is_unit_row(body[0]) or set(body[0].cells) <= {"", "-"}):
            notes.append(f"line {body[0].line} holds units")
            headers = with_units(headers, body.pop(0))
    if titles:
        notes.append(f"skipped {_lines(titles)} above the table (--header-line)")

    width = len(headers) if headers else max(len(row.cells) for row in body)
    body, asides = _without_asides(body, width, value_columns, notes)
    if not body:
        raise KerbwatchError(f"{path}: there are no rows of data under the header")
    _even_out(body, width, path, notes)
    while width > 1 and not (headers and headers[width - 1]):
        if any(row.cells[width - 1] for row in body):
            break
        width -= 1
    for row in body:
        del row.cells[width:]
    if headers:
        headers = lift_units(headers[:width], body, notes)
    remarks = [" ".join(filter(None, row.cells)) for row in titles + asides]
    return Layout(headers, body, remarks)


def _without_repeats(header: Row, body: list[Row], notes: list[str]) -> list[Row]:
    repeats = [row for row in body if row.cells == header.cells]
    if repeats:
        notes.append(f"skipped the header repeated on {_lines(repeats)}")
    return [row for row in body if row.cells != header.cells]


def _without_asides(
    body: list[Row], width: int, value_columns: set[int], notes: list[str]
) -> tuple[list[Row], list[Row]]:
    def is_comment(row: Row) -> bool:
        first = row.cells[0]
        if first.startswith(("#", "//")) and not is_missing(first):
            return not any(map(is_value, row.cells[1:]))
        return first.startswith("---") and not name_key("".join(row.cells))

    def is_footer(row: Row) -> bool:
        first = next(filter(None, row.cells))
        if _SUMMARY.fullmatch(first):
            return True
        # `Station elevation: 790` under a table of numbers, split at its spaces
        if 1 < len(row.cells) < width and row.cells[-2].endswith(":"):
            return True
        if width == 1 or not is_word(first) or any(map(is_value, row.cells)):
            return False
        if len(row.cells) < width:
            return count_filled(row) == 1 or bool(value_columns)
        # A lone name in a column of names is a row that lacks its values, and must be seen.
        misplaced = row.cells.index(first) in value_columns
        return count_filled(row) == 1 and (misplaced or ":" in first or first.count(" ") > 2)

    asides = [row for row in body if is_comment(row)]
    if asides:
        notes.append(f"skipped comments on {_lines(asides)}")
        body = [row for row in body if not is_comment(row)]
    end = len(body)
    while end and is_footer(body[end - 1]):
        end -= 1
    if footer := body[end:]:
        first = next(filter(None, footer[0].cells))
        notes.append(f"skipped {_lines(footer)} under the table, from {quoted(first)}")
    return body[:end], asides + footer


def _even_out(body: list[Row], width: int, path: Path, notes: list[str]) -> None:
    short = []
    for row in body:
        if len(row.cells) < width:
            short.append(row)
            row.cells.extend([""] * (width - len(row.cells)))
        elif any(row.cells[width:]):
            raise KerbwatchError(
                f"{path}, line {row.line}: {len(row.cells)} cells under a header of {width}; "
                "quote any cell that holds the separator, or give --separator or --header-line"
            )
    if 0 < len(short) < len(body):
        notes.append(f"the last cells are absent on {_lines(short)}, and count as empty")


def _lines(rows: list[Row]) -> str:
    if len(rows) == 1:
        return f"line {rows[0].line}"
    return f"{len(rows)} lines ({rows[0].line} to {rows[-1].line})"
