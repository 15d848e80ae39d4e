"""Conventions that a publisher's files follow without stating them."""

from collections.abc import Callable
from dataclasses import replace

from kerbwatch.core.units import parse_unit
from kerbwatch.files.tables._cells import is_number, name_key
from kerbwatch.files.tables.quantities import recognise
from kerbwatch.files.tables.table import Table

# Eionet's vocabulary of pollutants.
_EEA_POLLUTANTS = {
    "1": "SO2",
    "5": "PM10",
    "7": "O3",
    "8": "NO2",
    "9": "NOx",
    "10": "CO",
    "20": "C6H6",
    "35": "NH3",
    "38": "NO",
    "6001": "PM2.5",
}


def _has(table: Table, *keys: str) -> bool:
    return set(keys) <= set(map(name_key, table.headers))


def is_openaq(table: Table) -> bool:
    """OpenAQ stamps a measurement with the end of its period."""
    if _has(table, "location", "country", "utc", "local", "parameter", "value"):  # older downloads
        return True
    return _has(table, "locationid", "parameter", "value") and (
        _has(table, "datetimeutc") or _has(table, "sensorsid", "datetime")
    )


def with_implied_headers(table: Table) -> Table:
    """AirNow's files have no header: a pollutant, then its value and unit in either order."""
    if table.has_header or table.options.columns:
        return table
    sample = table.rows[:200]

    def mostly(column: int, test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(row[column])) for row in sample) > len(sample)

    for name in range(len(table.headers) - 2):
        for value, unit in ((name + 1, name + 2), (name + 2, name + 1)):
            if mostly(name, recognise) and mostly(unit, parse_unit) and mostly(value, is_number):
                table.note(
                    f"column {name + 1} names the pollutant, column {value + 1} holds its value "
                    f"and column {unit + 1} its unit (--column)"
                )
                implied = {name: "parameter", value: "value", unit: "unit"}
                headers = [implied.get(at, header) for at, header in enumerate(table.headers)]
                options = table.options
                is_airnow_hourly = (table.separator, len(headers), name) == ("|", 9, 5)
                if is_airnow_hourly and not options.date_order:
                    table.note("dates are month first, as AirNow writes them (--date-order)")
                    options = replace(options, date_order="mdy")
                return replace(table, headers=headers, options=options)
    return table


def with_pollutant_names(table: Table) -> Table:
    """The European Environment Agency's downloads give a pollutant as a number."""
    if not _has(table, "samplingpoint", "pollutant", "aggtype"):
        return table
    at = table.index("pollutant")
    if not table.is_numeric(at):
        return table
    table.note("the pollutants' numbers are those of the European Environment Agency")
    rows = [
        [*row[:at], _EEA_POLLUTANTS.get(row[at], f"pollutant {row[at]}"), *row[at + 1 :]]
        for row in table.rows
    ]
    return replace(table, rows=rows)
