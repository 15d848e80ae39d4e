"""Shares a sector's emissions among districts, by their numbers of units."""

from collections import defaultdict
from collections.abc import Sequence

from kerbwatch.files.tables import Table, name_key
from kerbwatch.models.emissions.factor_set import shares_add_up
from kerbwatch.studies.cells import amounts, without_total_rows
from kerbwatch.studies.stationary.sources import SECTOR_WORDS, Source

_ANY_SECTOR = ""
NO_DISTRICT = "(no district)"
_SECTORS = {name_key(word): name_key(sector) for word, sector in SECTOR_WORDS.items()}

Shares = dict[str, dict[str, float]]  # by sector, then by district


def read_shares(table: Table) -> Shares:
    """Rows of district, sector and `units` or `share`; or a column of units for each sector."""
    district_at, sector_at = table.index("district"), table.find("sector")
    table = without_total_rows(table, (district_at, sector_at))
    share_at = table.find("share", "percent")
    value_at = table.find("units", "count") if share_at is None else share_at
    others = [at for at in range(len(table.headers)) if at != district_at and table.is_numeric(at)]
    units: Shares = defaultdict(dict)
    first_rows: dict[str, int] = {}
    for at in others if value_at is None else [value_at]:
        for row, value in enumerate(amounts(table, at).tolist()):
            word = _ANY_SECTOR if sector_at is None else table.rows[row][sector_at]
            key = name_key(table.headers[at] if value_at is None else word)
            sector, district = _SECTORS.get(key, key), table.rows[row][district_at]
            if district in units[sector]:
                raise table.error(f"{district} stands in an earlier row too", row)
            units[sector][district] = value
            first_rows.setdefault(sector, row)
    for sector, values in units.items():
        if share_at is not None and not shares_add_up(values.values()):
            cause = f"the shares from here on add up to {sum(values.values()):g}, not to 1 or 100"
            raise table.error(cause, first_rows[sector], share_at)
    return {
        sector: {district: value / sum(values.values()) for district, value in values.items()}
        for sector, values in units.items()
        if any(values.values())
    }


def by_district(
    sources: Sequence[Source], shares: Shares, table: Table | None
) -> dict[str, dict[str, float]]:
    """Tonnes a year. A point source is never shared out."""
    tonnes: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for source in sources:
        own = {source.district or NO_DISTRICT: 1.0}
        if table is not None and not source.district and source.kind != "point":
            own = shares.get(name_key(source.sector)) or shares.get(_ANY_SECTOR) or {}
            if not own:
                raise table.error(f"no district has units of {source.sector}, for {source.name}")
        for district, share in own.items():
            for pollutant, value in source.tonnes.items():
                tonnes[district][pollutant] += share * value
    return {district: dict(values) for district, values in tonnes.items()}
