"""Tables that hold several sites or instruments, and the options that choose one."""

from collections.abc import Sequence

from kerbwatch.files.tables._cells import is_value, name_key, quoted
from kerbwatch.files.tables._publishers import is_openaq
from kerbwatch.files.tables.table import Table

_SITE_HEADERS = (
    "site id", "site code", "site num", "station id", "station code", "stationscode", "code site",
    "air quality station", "location id", "site", "station", "site name", "station name",
    "location name", "aqsid", "site number",
)  # fmt: skip
_INSTRUMENT_HEADERS = ("poc", "sampling point")


def split_sites(table: Table) -> dict[str, Table]:
    """A table for each site and instrument, keyed by the options that select it."""
    return _split(table, [*_site_columns(table), table.find(*_INSTRUMENT_HEADERS)])


def refuse_several_sites(table: Table, names: Sequence[str] | None) -> None:
    """`names` says what each row of a long table measures: each may have its own instrument."""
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


def telling_apart(table: Table, first: int, second: int) -> str:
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
