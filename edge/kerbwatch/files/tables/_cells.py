"""Single cells: whether one is a name, a number, a date or empty, and the number in it."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kerbwatch.core.array_averaging import Floats

_MISSING_WORDS = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "*", "\\n", "na", "n/a", "n.a.", "#n/a", "#nv"}
    | {"nan", "null", "none", "nodata", "no data", "missing", "invalid", "invld", "n/d"}
)
_NUMBER = re.compile(
    r"[-+−]?(?:\d{1,3}(?:[,.'’\s]\d{3})+(?:[.,]\d+)?|\d+(?:[.,٫]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?"
)
_MONTH = r"(?:\d{1,2}|[^\W\d_]{3,9}\.?)"
_STAMP = re.compile(
    rf"(?:[^\W\d_]{{2,9}},? )?(?:\d{{1,4}}(?:st|nd|rd|th)?[-/. ] ?{_MONTH}[-/. ] ?\d{{1,4}}"
    r"|[^\W\d_]{3,9}\.? \d{1,2}(?:st|nd|rd|th)?,? \d{4}|\d{1,2}:\d\d|\d{8}T\d{4}|\d{4}年\d+月\d+日)"
    r"(?:,? at|, |[-+\d:./ TZ]|[AaPp]\.?[Mm]|UTC|GMT)*"
)
_BRACKETED = re.compile(r"\s*[(\[{]([^()\[\]{}]*(?:\([^()]*\))?)[)\]}]")

_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: about one, or over a thousand
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{group}\d{{3}})+(?:\{mark}\d*)?")
    for mark, group in (".,", ",.")
}
_NO_VALUE_CODES = (-99999, -9999.9, -9999, -9900, -999.99, -999.9, -999, -200, -99.9, -99)
_NO_VALUE_CODES_HIGH = (999999, 99999, 9999.9, 9999, 999.9)


class Row(NamedTuple):
    line: int
    cells: list[str]


class StoredNumber(str):
    """A workbook's number. Its point is a decimal point, whatever the text around it uses."""

    __slots__ = ()


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_stamp(cell: str) -> bool:
    return _STAMP.fullmatch(cell) is not None and not is_number(cell)


def is_value(cell: str) -> bool:
    return is_number(cell) or _STAMP.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING_WORDS


def name_key(name: str) -> str:
    """What is left of a name without case, spaces and punctuation: `PM₂.₅` gives `pm25`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def split_brackets(header: str) -> tuple[str, list[str]]:
    """Splits off what is in brackets: `NO2 (ppb)` gives `NO2` and `["ppb"]`."""
    return _BRACKETED.sub("", header).strip(), _BRACKETED.findall(header)


def quoted(cell: str) -> str:
    """A user's text, made short and safe for a message."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def reads_either_way(cell: str) -> bool:
    return _EITHER_WAY.fullmatch(cell) is not None and not isinstance(cell, StoredNumber)


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    marks = set()
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last < 0 or isinstance(cell, StoredNumber):
            continue
        if is_number(cell) and not reads_either_way(cell):
            mark = cell[last]
            marks.add(mark if cell.count(mark) == 1 else ".,".replace(mark, ""))
    return marks


def parse_number(cell: str, decimal_mark: str) -> float | None:
    """The cell's number, or None if it is not a finite one written with that mark."""
    if not is_number(cell):
        return None
    if not isinstance(cell, StoredNumber):
        cell = re.sub(r"['’\s]", "", cell).replace("−", "-").replace("٫", decimal_mark)
        group = "," if decimal_mark == "." else "."
        if group in cell and not _GROUPED[decimal_mark].fullmatch(cell):
            return None
        cell = cell.replace(group, "").replace(",", ".")
    try:
        number = float(cell)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def no_value_codes(values: Floats) -> list[float]:
    """The customary codes among `values` that lie far from every other value."""
    is_code = np.isin(values, _NO_VALUE_CODES + _NO_VALUE_CODES_HIGH)
    others = values[~is_code & ~np.isnan(values)]
    lowest, highest = others.min(initial=0), others.max(initial=0)
    found = np.unique(values[is_code]).tolist()
    return [code for code in found if code < 2 * lowest or code > 2 * highest]
