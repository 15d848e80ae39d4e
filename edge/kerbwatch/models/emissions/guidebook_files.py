"""Reads the guidebook's tables. The live path never imports this."""

import math
from typing import TypeVar

import msgspec
from msgspec import inspect

from kerbwatch.files.tables import Table

Row = TypeVar("Row", bound=msgspec.Struct)


def rows_by_place(table: Table, row_type: type[Row]) -> dict[str, Row]:
    """A column for each field of `row_type`. The keys name file and line, for error messages."""
    info = inspect.type_info(row_type)
    assert isinstance(info, inspect.StructType)
    columns: dict[str, list[str] | list[float | None]] = {}
    for field in info.fields:
        if not field.required and table.find(field.name) is None:
            continue
        if isinstance(field.type, inspect.StrType | inspect.LiteralType):
            columns[field.name] = table.text(field.name)
        else:
            numbers = table.numbers(field.name, required=field.required).tolist()
            columns[field.name] = [None if math.isnan(number) else number for number in numbers]
    rows = {}
    for index, cells in enumerate(zip(*columns.values(), strict=True)):
        try:
            row = msgspec.convert(dict(zip(columns, cells, strict=True)), row_type)
        except msgspec.ValidationError as error:
            cause, _, field_path = str(error).partition(" - at `$.")
            raise table.error(cause, index, field_path.rstrip("`") or None) from None
        rows[f"{table.path}, line {table.lines[index]}"] = row
    return rows
