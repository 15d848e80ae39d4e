"""Reads measured factors, and sorts them into groups by vehicle and pollutant."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from kerbwatch.files.tables import Table, name_key
from kerbwatch.models.emissions.factor_set import Pollutant
from kerbwatch.studies import cells
from kerbwatch.studies.cells import Floats
from kerbwatch.studies.inventory.fuel_use import FUEL_WORDS

POLLUTANTS: tuple[str, ...] = get_args(Pollutant)
POLLUTANT_WORDS = {"hc": "voc", "thc": "voc", "pm": "pm10", "sox": "so2"}
_MILE_KM = 1.609344
# By a unit's letters: what brings it to g/km, and whether it is for each tonne of the vehicle.
_UNITS = {
    "gkm": (1.0, False),
    "mgkm": (1e-3, False),
    "gmi": (1 / _MILE_KM, False),
    "gmile": (1 / _MILE_KM, False),
    "gkmt": (1.0, True),
    "gtkm": (1.0, True),
}
_SLOWEST_KMH = 0.1


class Group(NamedTuple):
    label: str
    fuel: str | None
    age_years: tuple[int, ...] | None


@dataclass(frozen=True)
class Points:
    speeds_kmh: Floats
    factors: Floats
    per_tonne: bool = False


Measurements = dict[tuple[Group, str], Points]


def slug(text: str) -> str:
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return re.sub(r"[^a-z0-9]+", "_", unaccented.lower()).strip("_")


def pollutant_columns(table: Table) -> dict[str, tuple[int, str]]:
    """Each pollutant's column, with what follows its name in the header or `--unit` gives."""
    names = sorted([*POLLUTANTS, *POLLUTANT_WORDS], key=len, reverse=True)
    pattern = re.compile(rf"({'|'.join(names)})(?:in)?(m?g.*|pp[mb].*|percent|pct|vol|)")
    found: dict[str, tuple[int, str]] = {}
    for at, header in enumerate(table.headers):
        if match := pattern.fullmatch(name_key(header.replace("%", "percent"))):
            found.setdefault(POLLUTANT_WORDS.get(match[1], match[1]), (at, match[2]))
    for word in names:
        pollutant = POLLUTANT_WORDS.get(word, word)
        if word in table.options.columns:
            at = table.named_by_user(table.options.columns[word])
            found[pollutant] = at, "".join(re.findall(r"[(\[](.*)[)\]]", table.headers[at]))
        if word in table.options.units and pollutant in found:
            found[pollutant] = found[pollutant][0], table.options.units[word]
    return found


def unit_key(unit: str) -> str:
    return re.sub("per(?!cent)", "", name_key(unit.replace("%", "percent")))


def read_speeds(table: Table) -> Floats:
    column = cells.find_measure(table, "speed", "mean_speed", "average_speed", "vehicle_speed")
    column = table.index("speed") if column is None else column
    scale = cells.unit_scale(table, column, "speed", "km/h")
    return cells.amounts(table, column, most=300 / scale) * scale


def read_groups(
    table: Table, default_class: str, ages: Sequence[int], test_year: int | None
) -> list[Group]:
    class_at, fuel_at = table.find("class", "vehicle_class", "category"), table.find("fuel")
    labels = [default_class] * len(table) if class_at is None else table.text(class_at)
    if class_at is None:
        table.note(f"every row is of the class {default_class} (--class)")
    fuels = [""] * len(table) if fuel_at is None else list(map(slug, table.text(fuel_at)))
    bands: list[tuple[int, ...] | None] = [None] * len(table)
    if ages:
        edges = sorted({0, *ages})
        first = np.searchsorted(edges, _ages(table, test_year), "right") - 1
        bands = [tuple(edges[at : at + 2]) for at in first]
    for row in (row for row, label in enumerate(labels) if not slug(label)):
        raise table.error("the class needs a name in Latin letters", row, class_at)
    return [
        Group(slug(label), FUEL_WORDS.get(fuel, fuel) or None, band)
        for label, fuel, band in zip(labels, fuels, bands, strict=True)
    ]


def _ages(table: Table, test_year: int | None) -> Floats:
    if (column := table.find("age_years", "age")) is not None:
        return cells.amounts(table, column, most=150)
    if test_year is None or (column := table.find("model_year", "year")) is None:
        raise table.error("--ages needs a column age_years, or a column year and --test-year")
    # A model year can begin before its calendar year.
    return (test_year - cells.amounts(table, column, most=test_year + 1)).clip(0)


def read_test_results(table: Table, groups: Sequence[Group]) -> Measurements:
    """A column for each pollutant, or columns `pollutant`, `unit` and `factor`."""
    speeds = read_speeds(table)
    for row in np.flatnonzero(speeds < _SLOWEST_KMH)[:1]:
        raise table.error("a factor per kilometre needs a speed above 0", int(row))
    points = defaultdict(list)
    per_tonne: dict[str, bool] = {}
    for column, pollutants, units in _factor_columns(table):
        values = cells.amounts(table, column, required=False)
        if np.isnan(values).any():
            table.note(f"{np.isnan(values).sum()} cells of {table.headers[column]!r} are empty")
        for row in np.flatnonzero(~np.isnan(values)).tolist():
            if not units[row]:
                table.note(f"{table.headers[column]!r} is taken to be in g/km (--unit)")
            unit = _UNITS.get(unit_key(units[row]) or "gkm")
            if unit is None:
                cause = f"unknown unit {units[row]!r}; use g/km, mg/km, g/mi or g/km/t"
                raise table.error(cause, row, column)
            if per_tonne.setdefault(groups[row].label, unit[1]) != unit[1]:
                raise table.error("a class is either per vehicle or per tonne, not both", row)
            points[groups[row], pollutants[row]].append((speeds[row], values[row] * unit[0]))
    if not points:
        raise table.error(f"no factors, such as nox_g_km, among {table.listed_headers()}")
    return {
        key: Points(np.array(pairs)[:, 0], np.array(pairs)[:, 1], per_tonne[key[0].label])
        for key, pairs in points.items()
    }


def _factor_columns(table: Table) -> list[tuple[int, list[str], list[str]]]:
    if (named_at := table.find("pollutant")) is None:
        return [
            (at, [pollutant] * len(table), [unit] * len(table))
            for pollutant, (at, unit) in pollutant_columns(table).items()
        ]
    pollutants = cells.words(table, named_at, "pollutant", POLLUTANTS, POLLUTANT_WORDS)
    unit_at = table.find("unit")
    units = [""] * len(table) if unit_at is None else table.text(unit_at)
    return [(table.index("factor", "value", "g_km", "g_per_km"), pollutants, units)]
