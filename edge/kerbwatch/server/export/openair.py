"""Readings under the names and units that R's openair package uses for UK network data."""

from collections.abc import Iterable, Iterator

from kerbwatch.core.units import convert
from kerbwatch.server.export.rows import Row

_GAS_UNITS = {"no2_ppb": "ugm3", "o3_ppb": "ugm3", "so2_ppb": "ugm3", "co_ppb": "mgm3"}
_NAMES = {
    "pm1_ugm3": "pm1",
    "pm25_ugm3": "pm2.5",
    "pm10_ugm3": "pm10",
    "wind_ms": "ws",
    "wind_deg": "wd",
    "temperature_c": "air_temp",
    "humidity_percent": "rh",
}
# openair has no column for coverage, so a mean that lacks it must be left out.
_MIN_COVERAGE = 0.75


def openair_rows(rows: Iterable[Row]) -> Iterator[Row]:
    """Takes rows of mean readings."""
    for row in rows:
        out: Row = {"date": str(row["time"]).replace("T", " ").rstrip("Z"), "site": row["station"]}
        for name, value in row.items():
            coverage = row.get(f"{name}_coverage")
            if not isinstance(coverage, float):
                continue
            mean = value if isinstance(value, float) and coverage >= _MIN_COVERAGE else None
            if name in _GAS_UNITS:
                gas = name.removesuffix("_ppb")
                out[gas] = None if mean is None else convert(mean, "ppb", _GAS_UNITS[name], gas=gas)
            else:
                out[_NAMES.get(name, name)] = mean
        yield out
