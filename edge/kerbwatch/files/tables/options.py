"""What a user may say about a table where the file itself does not."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True)
class TableOptions:
    """Each field is a command-line option, named in the comment. None means: work it out."""

    encoding: str | None = None  # --encoding
    separator: str | None = None  # --separator: one character, "tab" or "space"
    decimal: Literal["point", "comma"] | None = None  # --decimal
    sheet: str | None = None  # --sheet
    header_line: int | None = None  # --header-line: 0 for a file with no header
    missing: tuple[str, ...] = ()  # --missing
    columns: Mapping[str, str] = field(default_factory=dict)  # --column NAME=HEADER
    where: tuple[tuple[str, str], ...] = ()  # --where HEADER=VALUE
    units: Mapping[str, str] = field(default_factory=dict)  # --unit NAME=UNIT
    date_order: DateOrder | None = None  # --date-order
    time_format: str | None = None  # --time-format
    timezone: str | None = None  # --timezone
    stamps: Literal["start", "end"] | None = None  # --stamps


NO_OPTIONS = TableOptions()
