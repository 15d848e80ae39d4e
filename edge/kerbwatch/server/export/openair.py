"""Readings under the names and units that R's openair package uses for UK network data."""

from collections.abc import Iterable, Iterator

from kerbwatch.core.averaging import has_capture
from kerbwatch.core.quantities import channel
from kerbwatch.core.units import convert
from kerbwatch.server.export.rows import Row


def openair_rows(rows: Iterable[Row]) -> Iterator[Row]:
    """Takes rows of mean readings."""
    for row in rows:
        out: Row = {"date": str(row["time"]).replace("T", " ").rstrip("Z"), "site": row["station"]}
        for name, value in row.items():
            coverage = row.get(f"{name}_coverage")
            if not isinstance(coverage, float):
                continue
            # openair has no column for coverage, so a mean with too little must be left out.
            mean = value if isinstance(value, float) and has_capture(coverage) else None
            about = channel(name)
            if about.openair and mean is not None:
                mean = convert(mean, about.unit, about.openair.unit, gas=about.name)
            out[about.openair.column if about.openair else name] = mean
        yield out
