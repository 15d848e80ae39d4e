"""What a single cell looks like: a name, a number, a date or nothing."""

import re
import unicodedata
from typing import NamedTuple


class Row(NamedTuple):
    line: int
    cells: list[str]


class StoredNumber(str):
    """A workbook's number. Its point is a decimal point, whatever the text around it uses."""

    __slots__ = ()


MISSING_WORDS = frozenset(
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


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_stamp(cell: str) -> bool:
    return _STAMP.fullmatch(cell) is not None and not is_number(cell)


def is_value(cell: str) -> bool:
    return is_number(cell) or _STAMP.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_WORDS


def name_key(name: str) -> str:
    """What is left of a name without case, spaces and punctuation: `PM₂.₅` gives `pm25`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def split_brackets(header: str) -> tuple[str, list[str]]:
    """`NO2 (ppb)` gives `NO2` and `["ppb"]`."""
    return _BRACKETED.sub("", header).strip(), _BRACKETED.findall(header)


def quoted(cell: str) -> str:
    """A user's text, made short and safe for a message."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")
