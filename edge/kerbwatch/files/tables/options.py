"""What a user may say about a table where the file itself does not."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from kerbwatch.core.errors import KerbwatchError

DateOrder = Literal["dmy", "mdy", "ymd"]


class OptionValue(str):
    """The value of one --column or --unit. It remembers being used, in whichever file that was."""

    used = False
    error: KerbwatchError | None = None  # a file lacked this header; it counts if no other has it


def mark_used(value: str) -> str:
    if isinstance(value, OptionValue):
        value.used = True
    return value


@dataclass(frozen=True)
class TableOptions:
    """The command-line options for reading a table. None means: work it out from the file."""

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
    shared: bool = False  # with another file, which may be the one that a --column is meant for
    second: bool = False  # so a --column, which may be the main file's, yields to its own headers

    def __post_init__(self) -> None:
        for name in ("columns", "units"):
            values = {
                key: value if isinstance(value, OptionValue) else OptionValue(value)
                for key, value in getattr(self, name).items()
            }
            object.__setattr__(self, name, values)

    def for_second_file(self) -> "TableOptions":
        """The --column and --unit options for a second file, less those that go by number."""
        return TableOptions(
            columns={name: to for name, to in self.columns.items() if not to.isdecimal()},
            units={name: unit for name, unit in self.units.items() if not name.isdecimal()},
            shared=True,
            second=True,
        )

    def take_unused(self) -> list[str]:
        """A note for each --column and --unit that no lookup has used. Each is given only once.

        A --column whose header was in none of a command's files is an error.
        """
        for value in self.columns.values():
            if isinstance(value, OptionValue) and value.error and not value.used:
                raise value.error
        return [
            f"{flag} {name}={mark_used(value)} has no effect: {cause} {name!r}"
            for flag, given, cause in (
                ("--column", self.columns, "no column was read as"),
                ("--unit", self.units, "no column that takes a unit was read as"),
            )
            for name, value in given.items()
            if isinstance(value, OptionValue) and not value.used
        ]


NO_OPTIONS = TableOptions()
