"""Finds the header row, by how it differs from the rows of data."""

import re
from itertools import pairwise

from kerbwatch.files.tables._cells import Row, is_missing, is_stamp, is_value
from kerbwatch.files.tables._header_units import is_unit_row

_MAX_TITLE_ROWS = 200
_ROWS_THAT_PROVE_DATA = 5
_FAILED_NUMBER = re.compile(r"-?inf(inity)?|#[A-Z/0]+[!?]", re.IGNORECASE)


def find_header(rows: list[Row], value_columns: set[int]) -> int | None:
    """The position of the fullest row with words where the rows under it have values."""
    top = rows[:_MAX_TITLE_ROWS]
    if not value_columns:
        return max(range(len(top)), key=lambda at: count_filled(top[at]))
    data = [row for row in rows[: 2 * _MAX_TITLE_ROWS] if is_data(row, value_columns)] or top
    usual_filled = sorted(map(count_filled, data))[len(data) // 2]
    width = max(len(row.cells) for row in data)
    best, best_rank, data_rows = None, (0, False, False), 0
    for at, row in enumerate(top):
        if best is not None and is_unit_row(row) and count_filled(row) <= count_filled(top[best]):
            continue
        if not _could_head(row, value_columns, data_rows):
            data_rows += is_data(row, value_columns)
            if data_rows == _ROWS_THAT_PROVE_DATA:
                break
            continue
        filled = sum(map(bool, row.cells[:width]))
        rank = filled, not any(map(is_value, row.cells)), not row.cells[0].startswith("#")
        # Of two equal rows the lower one heads the data, unless it is faulty data itself.
        faulty = _resembles(row, data) or any(map(_FAILED_NUMBER.fullmatch, row.cells))
        lower_wins = data_rows == 0 and not faulty
        if 2 * filled > usual_filled and (rank > best_rank or (rank == best_rank and lower_wins)):
            best, best_rank, data_rows = at, rank, 0
    only_a_footer = best == len(rows) - 1 and is_data(rows[0], value_columns)
    return None if only_a_footer else best


def _could_head(row: Row, value_columns: set[int], data_rows_above: int) -> bool:
    words = _words_among_values(row, value_columns)
    if words and not any(map(is_stamp, row.cells)):
        return data_rows_above == 0 or 2 * words > len(value_columns)
    return data_rows_above == 0 and _is_scale(row)


def _resembles(row: Row, others: list[Row]) -> bool:
    """Whether another row has one of this row's words in the same place, but for its digits."""

    def stems(cells: list[str]) -> set[tuple[int, str]]:
        return {(at, re.sub(r"\d+", "0", cell)) for at, cell in enumerate(cells) if is_word(cell)}

    own = stems(row.cells)
    return any(own & stems(other.cells) for other in others[:20] if other != row)


def count_filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def is_word(cell: str) -> bool:
    return not is_missing(cell) and not is_value(cell)


def find_value_columns(rows: list[Row]) -> set[int]:
    """The columns that hold mostly numbers or dates."""
    balance: dict[int, int] = {}
    for row in rows[:: max(1, len(rows) // 300)]:
        if any(map(is_value, row.cells)):
            for column, cell in enumerate(row.cells):
                if not is_missing(cell):
                    balance[column] = balance.get(column, 0) + (1 if is_value(cell) else -1)
    return {column for column, lead in balance.items() if lead >= 0}


def _words_among_values(row: Row, value_columns: set[int]) -> int:
    return sum(is_word(cell) for at, cell in enumerate(row.cells) if at in value_columns)


def is_data(row: Row, value_columns: set[int]) -> bool:
    if row.cells[0].startswith("#") and not is_missing(row.cells[0]):
        return False
    if count_filled(row) > 1 and is_stamp(row.cells[0]):
        return True
    values = sum(map(is_value, row.cells))
    return values > _words_among_values(row, value_columns) and 2 * values >= len(value_columns)


def _is_scale(row: Row) -> bool:
    """A header such as `link,0,1,2`, `date,01:00,02:00` or `class,2020,2025,2030`."""
    if not is_word(row.cells[0]):
        return False
    if len({cell for cell in row.cells if re.fullmatch(r"\d\d?:00", cell)}) == 24:
        return True
    numbers = [int(cell) for cell in row.cells if cell.isdecimal() and len(cell) < 9]
    steps = {later - earlier for earlier, later in pairwise(numbers)}
    return len(numbers) >= 3 and len(steps) == 1 and min(steps) > 0
