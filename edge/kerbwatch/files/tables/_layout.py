"""Tells a table's header, units and data from the titles, remarks and totals around them."""

import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.units import parse_unit
from kerbwatch.files.tables._cells import (
    Row,
    is_missing,
    is_number,
    is_stamp,
    is_value,
    name_key,
    quoted,
)
from kerbwatch.files.tables.quantities import recognise, split_unit

_SUMMARY = re.compile(
    r"(grand |sub|annual |daily )?(totals?|sum|summe|gesamt|mean|average|avg|median|min(imum)?"
    r"|max(imum)?|count|std|end|end of \w+)( (all|of|for) .*| ?\(.*\))?[:.]?"
    r"|(source|notes?):.*|(generated|exported)\b.*",
    re.IGNORECASE,
)

_MAX_TITLE_ROWS = 200
_MIN_DATA_ROWS = 5
_FAILED_NUMBER = re.compile(r"-?inf(inity)?|#[A-Z/0]+[!?]", re.IGNORECASE)

_OTHER_UNIT = re.compile(r"[(\[].*[)\]]|\w{1,3}(/\w{1,3})+|units?|ts|rn|avg|smp|tot", re.IGNORECASE)
_NUMBER_AND_UNIT = re.compile(r"([-+−]?[\d.,]+) ?([^\d\s.,].*)")


@dataclass(frozen=True)
class Layout:
    headers: list[str] | None
    rows: list[Row]  # all of one width
    remarks: list[str]  # the text of title, comment and footer rows


def find_layout(rows: list[Row], path: Path, header_line: int | None, notes: list[str]) -> Layout:
    if not rows:
        raise KerbwatchError(f"{path}: the file is empty")
    value_columns = _find_value_columns(rows)
    if header_line is None:
        position = _find_header(rows, value_columns)
    elif header_line == 0:
        position = None
    else:
        position = next((at for at, row in enumerate(rows) if row.line == header_line), None)
        if position is None:
            raise KerbwatchError(f"{path}: --header-line {header_line} names an empty line")

    headers = None
    if position is None:
        start = next((at for at, row in enumerate(rows) if _is_data(row, value_columns)), 0)
        titles, body = rows[:start], rows[start:]
        notes.append("there is no header, so columns go by number (--header-line)")
    else:
        titles, body = rows[:position], rows[position + 1 :]
        headers = [" ".join(cell.split()) for cell in rows[position].cells]
        headers[0] = headers[0].removeprefix("#").strip() or headers[0]
        body = _without_repeats(rows[position], body, notes)
        while body and (_is_unit_row(body[0]) or set(body[0].cells) <= {"", "-"}):
            notes.append(f"line {body[0].line} holds units")
            headers = _with_units(headers, body.pop(0))
    if titles:
        notes.append(f"skipped {_lines(titles)} above the table (--header-line)")

    width = len(headers) if headers else max(len(row.cells) for row in body)
    body, comments = _without_comments_and_footer(body, width, value_columns, notes)
    if not body:
        raise KerbwatchError(f"{path}: there are no rows of data under the header")
    _pad_short_rows(body, width, path, notes)
    while width > 1 and not (headers and headers[width - 1]):
        if any(row.cells[width - 1] for row in body):
            break
        width -= 1
    for row in body:
        del row.cells[width:]
    if headers:
        headers = _lift_units(headers[:width], body, notes)
    remarks = [" ".join(filter(None, row.cells)) for row in titles + comments]
    return Layout(headers, body, remarks)


def _without_repeats(header: Row, body: list[Row], notes: list[str]) -> list[Row]:
    repeats = [row for row in body if row.cells == header.cells]
    if repeats:
        notes.append(f"skipped the header repeated on {_lines(repeats)}")
    return [row for row in body if row.cells != header.cells]


def _without_comments_and_footer(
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
        if width == 1 or not _is_word(first) or any(map(is_value, row.cells)):
            return False
        if len(row.cells) < width:
            return _count_filled(row) == 1 or bool(value_columns)
        # A lone name in a column of names is a row that lacks its values, and must be seen.
        misplaced = row.cells.index(first) in value_columns
        return _count_filled(row) == 1 and (misplaced or ":" in first or first.count(" ") > 2)

    comments = [row for row in body if is_comment(row)]
    if comments:
        notes.append(f"skipped comments on {_lines(comments)}")
        body = [row for row in body if not is_comment(row)]
    end = len(body)
    while end and is_footer(body[end - 1]):
        end -= 1
    if footer := body[end:]:
        first = next(filter(None, footer[0].cells))
        notes.append(f"skipped {_lines(footer)} under the table, from {quoted(first)}")
    return body[:end], comments + footer


def _pad_short_rows(body: list[Row], width: int, path: Path, notes: list[str]) -> None:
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


def _find_header(rows: list[Row], value_columns: set[int]) -> int | None:
    """The position of the fullest row with words where the rows under it have values."""
    top = rows[:_MAX_TITLE_ROWS]
    if not value_columns:
        return max(range(len(top)), key=lambda at: _count_filled(top[at]))
    data = [row for row in rows[: 2 * _MAX_TITLE_ROWS] if _is_data(row, value_columns)] or top
    usual_filled = sorted(map(_count_filled, data))[len(data) // 2]
    width = max(len(row.cells) for row in data)
    best, best_rank, data_rows = None, (0, False, False), 0
    for at, row in enumerate(top):
        if (
            best is not None
            and _is_unit_row(row)
            and _count_filled(row) <= _count_filled(top[best])
        ):
            continue
        if not _could_head(row, value_columns, data_rows):
            data_rows += _is_data(row, value_columns)
            if data_rows == _MIN_DATA_ROWS:
                break
            continue
        filled = sum(map(bool, row.cells[:width]))
        rank = filled, not any(map(is_value, row.cells)), not row.cells[0].startswith("#")
        # Of two equal rows the lower one heads the data, unless it is faulty data itself.
        faulty = _resembles(row, data) or any(map(_FAILED_NUMBER.fullmatch, row.cells))
        lower_wins = data_rows == 0 and not faulty
        if 2 * filled > usual_filled and (rank > best_rank or (rank == best_rank and lower_wins)):
            best, best_rank, data_rows = at, rank, 0
    only_a_footer = best == len(rows) - 1 and _is_data(rows[0], value_columns)
    return None if only_a_footer else best


def _could_head(row: Row, value_columns: set[int], data_rows_above: int) -> bool:
    words = _words_among_values(row, value_columns)
    if words and not any(map(is_stamp, row.cells)):
        return data_rows_above == 0 or 2 * words > len(value_columns)
    return data_rows_above == 0 and _is_scale(row)


def _resembles(row: Row, others: list[Row]) -> bool:
    """Whether another row has one of this row's words in the same place, but for its digits."""

    def stems(cells: list[str]) -> set[tuple[int, str]]:
        return {(at, re.sub(r"\d+", "0", cell)) for at, cell in enumerate(cells) if _is_word(cell)}

    own = stems(row.cells)
    return any(own & stems(other.cells) for other in others[:20] if other != row)


def _count_filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)


def _find_value_columns(rows: list[Row]) -> set[int]:
    """The columns that hold mostly numbers or dates."""
    balance: dict[int, int] = {}
    for row in rows[:: max(1, len(rows) // 300)]:
        if any(map(is_value, row.cells)):
            for column, cell in enumerate(row.cells):
                if not is_missing(cell):
                    balance[column] = balance.get(column, 0) + (1 if is_value(cell) else -1)
    return {column for column, lead in balance.items() if lead >= 0}


def _words_among_values(row: Row, value_columns: set[int]) -> int:
    return sum(_is_word(cell) for at, cell in enumerate(row.cells) if at in value_columns)


def _is_data(row: Row, value_columns: set[int]) -> bool:
    if row.cells[0].startswith("#") and not is_missing(row.cells[0]):
        return False
    if _count_filled(row) > 1 and is_stamp(row.cells[0]):
        return True
    values = sum(map(is_value, row.cells))
    return values > _words_among_values(row, value_columns) and 2 * values >= len(value_columns)


def _is_scale(row: Row) -> bool:
    """A header such as `link,0,1,2`, `date,01:00,02:00` or `class,2020,2025,2030`."""
    if not _is_word(row.cells[0]):
        return False
    if len({cell for cell in row.cells if re.fullmatch(r"\d\d?:00", cell)}) == 24:
        return True
    numbers = [int(cell) for cell in row.cells if cell.isdecimal() and len(cell) < 9]
    steps = {later - earlier for earlier, later in pairwise(numbers)}
    return len(numbers) >= 3 and len(steps) == 1 and min(steps) > 0


def _is_unit_row(row: Row) -> bool:
    cells = [cell for cell in row.cells if not is_missing(cell)]
    units = sum(bool(parse_unit(cell) or _OTHER_UNIT.fullmatch(cell)) for cell in cells)
    return units > 0 and 3 * units >= len(cells) and not any(map(is_value, cells))


def _with_units(headers: list[str], row: Row) -> list[str]:
    units = row.cells + [""] * len(headers)
    return [_with_unit(header, unit) for header, unit in zip(headers, units, strict=False)]


def _with_unit(header: str, unit: str) -> str:
    unit = unit[1:-1] if re.fullmatch(r"[(\[].*[)\]]", unit) else unit
    stated = split_unit(header)[1]
    if not header or is_missing(unit) or (stated and stated == parse_unit(unit)):
        return header
    return f"{header} ({unit})"


def _lift_units(headers: list[str], body: list[Row], notes: list[str]) -> list[str]:
    """Where a whole column reads like `4.2 m`, leave the numbers in `body`'s cells."""
    headers = list(headers)
    for column, header in enumerate(headers):
        unit = _shared_unit(body, column)
        # 45% may stand for 45 or for 0.45, unless the header names a known quantity.
        if unit and (unit != "%" or recognise(header)):
            notes.append(f"the cells of {quoted(header)} carry their unit, {unit}")
            headers[column] = _with_unit(header, unit)
            for row in body:
                row.cells[column] = row.cells[column].removesuffix(unit).strip()
    return headers


def _shared_unit(body: list[Row], column: int) -> str | None:
    unit = None
    for row in body:
        if not is_missing(cell := row.cells[column]):
            match = _NUMBER_AND_UNIT.fullmatch(cell)
            if not match or not is_number(match[1]) or unit not in (None, match[2]):
                return None
            unit = match[2]
    # A lone capital is more often part of a name, such as link 12C.
    return unit if unit and parse_unit(unit) and not re.fullmatch("[CFKMcfk]", unit) else None
