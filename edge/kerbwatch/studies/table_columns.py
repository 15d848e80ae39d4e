"""One quantity from a user's table, row by row, in the unit that a model wants."""

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.units import convert, parse_unit, symbol
from kerbwatch.files.tables import Table, name_key, recognise, split_unit

# A code such as -999 is a real length to these.
_UNCODED = ("obukhov", "x", "y", "height", "traffic", "heating")


def find_column(table: Table, name: str, *headers: str) -> int | None:
    """By --column, by one of the names with or without a unit, or as a known quantity."""
    if (found := table.find(name, *headers)) is not None:
        return found
    keys = set(map(name_key, (name, *headers)))
    matching = [
        at
        for at, header in enumerate(table.headers)
        if name_key(split_unit(header)[0]) in keys or (recognise(header) or [None])[0] == name
    ]
    if len(matching) > 1:
        raise table.error(
            f"several columns hold {name}; choose one, as in --column {name}={matching[0] + 1}"
        )
    return matching[0] if matching else None


def stated_unit(table: Table, name: str, column: int) -> str | None:
    given = {name_key(key): unit for key, unit in table.options.units.items()}.get(name_key(name))
    return (parse_unit(given) or given) if given else split_unit(table.headers[column])[1]


def find_quantity(
    table: Table, name: str, unit: str | None, *headers: str
) -> NDArray[np.float64] | None:
    """None if no column holds it. A column that states no unit is taken to be in `unit`."""
    column = find_column(table, name, *headers)
    if column is None:
        return None
    values = table.numbers(column) if name in _UNCODED else table.measurements(column)
    if unit is None:
        return values
    stated = stated_unit(table, name, column)
    if stated is None:
        table.note(f"{name} is taken to be in {symbol(unit)} (--unit)")
    try:
        return convert(values, stated or unit, unit, gas=name)
    except KerbwatchError as error:
        raise table.error(str(error), column=column) from None
