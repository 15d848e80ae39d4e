"""Conventions that publishers' files follow without stating them, and their columns of sites."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from kerbwatch.core.units import parse_unit
from kerbwatch.files.tables._cells import is_number, is_value, name_key, quoted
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

_SITE_HEADERS = (
    "site id", "site code", "site num", "station id", "station code", "stationscode", "code site",
    "air quality station", "location id", "site", "station", "site name", "station name",
    "location name", "aqsid", "site number",
)  # fmt: skip
_INSTRUMENT_HEADERS = ("poc", "sampling point")


def _has(table: Table, *keys: str) -> bool:
    return set(keys) <= set(map(name_key, table.headers))


def is_openaq(table: Table) -> bool:
    """Whether the table is one of OpenAQ's, whose times mark the end of their period."""
    if _has(table, "location", "country", "utc", "local", "parameter", "value"):  # older downloads
        return True
    return _has(table, "locationid", "parameter", "value") and (
        _has(table, "datetimeutc") or _has(table, "sensorsid", "datetime")
    )


def with_implied_headers(table: Table) -> Table:
    """Heads AirNow's files, which have a pollutant, then its value and unit in either order."""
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
    """Names the pollutants that the European Environment Agency gives as numbers."""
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


def split_sites(table: Table) -> dict[str, Table]:
    """A table for each site and instrument, keyed by the options that select it."""
    return _split(table, [*_site_columns(table), table.find(*_INSTRUMENT_HEADERS)])


def refuse_several_sites(table: Table, names: Sequence[str] | None) -> None:
    """Refuses a table that holds more than one site or instrument.

    `names` says what each row of a long table measures: each may have its own instrument.
    """
    instrument = table.find(*_INSTRUMENT_HEADERS)
    if names and instrument is not None:
        pairs = set(zip(names, table.text(instrument), strict=True))
        instrument = None if len(pairs) == len(set(names)) else instrument
    sites = list(_split(table, [*_site_columns(table), instrument]))
    if len(sites) > 1:
        others = ", or ".join(sites[1:6]) + (", ..." if len(sites) > 6 else "")
        raise table.error(
            f"holds {len(sites)} sites or instruments; choose one, as in {sites[0]}, or {others}"
        )


def where_option_for(table: Table, first: int, second: int) -> str:
    """The option that keeps one of two rows, by the first word in which they differ."""
    for header, one, other in zip(
        table.headers, table.rows[first], table.rows[second], strict=True
    ):
        if one and one != other and not is_value(one):
            return f"--where {quoted(f'{header}={one}')}"
    return "--where"


def _site_columns(table: Table) -> list[int | None]:
    site = table.find(*_SITE_HEADERS)
    if site is None and is_openaq(table):
        return [table.find("location")]
    if site is not None and name_key(table.headers[site]) in ("sitenum", "sitenumber"):
        # EPA numbers its sites afresh in each county.
        return [table.find("state code"), table.find("county code"), site]
    return [site]


def _split(table: Table, found: list[int | None]) -> dict[str, Table]:
    columns = [at for at in found if at is not None and len(set(table.text(at))) > 1]
    rows: dict[tuple[str, ...], list[int]] = {}
    for row, cells in enumerate(table.rows):
        rows.setdefault(tuple(cells[at] for at in columns), []).append(row)
    return {
        " ".join(
            f"--where {f'{table.headers[at]}={value}'!r}"
            for at, value in zip(columns, site, strict=True)
        ): table.select(kept)
        for site, kept in rows.items()
    }
