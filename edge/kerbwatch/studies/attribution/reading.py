"""Observations from a user's table, or from a station's stored hours."""

import re
from collections.abc import Collection, Sequence
from zoneinfo import ZoneInfo

import numpy as np

from kerbwatch.core.config import Site
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.quantities import GRAMS_PER_MOL, PARTICLES, channel
from kerbwatch.core.units import parse_unit, symbol
from kerbwatch.files.tables import Table, Times, read_times, recognise, split_sites
from kerbwatch.files.toml_files import suggestion
from kerbwatch.studies.attribution.observations import Floats, Observations
from kerbwatch.studies.stored_hours import StoredHour
from kerbwatch.studies.table_columns import find_column, find_quantity, stated_unit

_TRAFFIC = ("traffic", "vehicles", "cars", "flow", "vehicles_per_hour", "flow_per_hour", "total")
# Each term's unit and its other headers.
_TERMS: dict[str, tuple[str | None, tuple[str, ...]]] = {
    "heating": (None, ("degree_days", "hdd")),
    "wind_speed": ("ms", ()),
    "rain": ("mm", ("rainfall", "precipitation", "precip")),
    "mixing_height": ("m", ("blh", "boundary_layer_height")),
    "inversion": (None, ("tempdiff",)),
    "temperature": ("c", ()),
}
_POLLUTANTS = {*GRAMS_PER_MOL, *PARTICLES}


def table_observations(
    table: Table, pollutant: str | None, logged: Collection[str]
) -> tuple[str, list[Observations]]:
    """The pollutant, and the rows of each station in the table."""
    pollutant = pollutant or _only_pollutant(table)
    measured = find_column(table, pollutant)
    if measured is None:
        measured = table.index(pollutant)
    traffic = find_column(table, *_TRAFFIC)
    if traffic is None:
        traffic = table.index("traffic")
    unit = parse_unit(stated_unit(table, pollutant, measured) or "")
    units = {"measured": symbol(unit)} if unit else {}
    table.note(f"traffic comes from {table.headers[traffic]!r} (--column)")
    for name in logged:
        if name not in (pollutant, "traffic"):
            raise KerbwatchError(f"--logged takes {pollutant} or traffic, not {name!r}")
    parts = []
    for selection, own in split_sites(table).items():
        columns = {"measured": own.measurements(measured), "traffic": own.numbers(traffic)}
        for name in set(logged):
            key = "traffic" if name == "traffic" else "measured"
            if (huge := columns[key] > 50).any():
                raise own.error(f"{name} is too large for a logarithm", int(huge.argmax()))
            columns[key] = np.exp(columns[key])
        columns |= _terms(own)
        _refuse_negative(own, columns)
        name = " ".join(re.findall(r"=(.*?)['\"](?= --where|$)", selection)) or table.path.stem
        if times := _times(own):
            parts.append(Observations(name, times.start, columns, times.zone, times.step_s, units))
        else:
            parts.append(Observations(name, None, columns, units=units))
    return pollutant, parts


def weather_observations(table: Table) -> Observations:
    times, columns = read_times(table), _terms(table)
    if not columns:
        raise table.error(f"none of {', '.join(_TERMS)} is among {table.listed_headers()}")
    _refuse_negative(table, columns)
    return Observations("", times.start, columns, times.zone, times.step_s)


def _only_pollutant(table: Table) -> str:
    known = {found[0] for header in table.headers if (found := recognise(header))}
    names = sorted((known | {name.lower() for name in table.options.columns}) & _POLLUTANTS)
    if len(names) != 1:
        raise table.error(
            f"choose a --pollutant among {', '.join(names) or table.listed_headers()}"
        )
    return names[0]


def _terms(table: Table) -> dict[str, Floats]:
    found = {name: find_quantity(table, name, unit, *more) for name, (unit, more) in _TERMS.items()}
    return {name: values for name, values in found.items() if values is not None}


def _refuse_negative(table: Table, columns: dict[str, Floats]) -> None:
    for name in ("traffic", "heating", "wind_speed", "rain", "mixing_height"):
        if name in columns and (negative := columns[name] < 0).any():
            cause = f"{name} cannot be negative; if it means no value, give --missing"
            raise table.error(cause, int(negative.argmax()))


def _times(table: Table) -> Times | None:
    """A table with nothing like a date is undated. One with faulty dates is an error."""
    headed = any(re.search(r"date|datum|time|year", text, re.I) for text in table.headers)
    written = any(re.search(r"\d[-/.]\w+[-/.]\d", cell) for cell in table.rows[0])
    if not (headed or written or {"time", "date"} & table.options.columns.keys()):
        table.note("the rows have no dates, so there are no shares by month (--column time=HEADER)")
        return None
    times = read_times(table)
    _, firsts = np.unique(times.start, return_index=True)
    if len(firsts) < len(table):
        repeat = min(set(range(len(table))) - set(firsts.tolist()))
        raise table.error(
            "this time is there twice; several stations need a station column", repeat
        )
    return times


def stored_observations(
    name: str, site: Site, hours: Sequence[StoredHour], pollutant: str
) -> Observations:
    """Traffic is its estimated emission where the factor set has one, and else its flow."""
    channels = {key.rpartition("_")[0]: key for hour in hours for key in hour.values}
    if pollutant not in channels:
        known = sorted(_POLLUTANTS & channels.keys())
        hint = f"; {suggestion(pollutant, known)}" if known else ""
        raise KerbwatchError(f"{name} has no full hour of {pollutant}{hint}")

    def values(key: str) -> Floats:
        return np.array([hour.values.get(key, np.nan) for hour in hours])

    emitted = "nox" if pollutant == "no2" else pollutant
    if any(emitted in hour.grams for hour in hours):
        grams = np.array([hour.grams.get(emitted, np.nan) for hour in hours])
        traffic, traffic_unit = grams / site.road_length_km, "g/km/h"
    else:
        traffic, traffic_unit = np.array([hour.vehicles for hour in hours], float), "vehicles/h"
    columns = {
        "measured": values(channels[pollutant]),
        "traffic": traffic,
        "wind_speed": values("wind_ms"),
        "temperature": values("temperature_c"),
    }
    units = {"measured": symbol(channel(channels[pollutant]).unit), "traffic": traffic_unit}
    start = np.array([hour.start for hour in hours], float)
    return Observations(name, start, columns, ZoneInfo(site.timezone), 3600, units)
