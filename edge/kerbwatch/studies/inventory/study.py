"""Runs an inventory, with the speeds and lengths that fill what the counts leave open."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from msgspec import structs

from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.config import Site
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import DayName
from kerbwatch.files.tables import Table, TableOptions
from kerbwatch.files.toml_files import read_toml
from kerbwatch.models.emissions import DEFAULT_SET, EmissionModel, FactorSet, load_factor_set
from kerbwatch.studies.columns import first_few, notes_of
from kerbwatch.studies.inventory.blocks import Distinct, Source
from kerbwatch.studies.inventory.census import MAX_SPEED_KMH, ClassNames, Link, stored_census
from kerbwatch.studies.inventory.columns import find_columns, names_of
from kerbwatch.studies.inventory.fuel_use import (
    STUDY_LOAD_FACTOR,
    FuelUse,
    fuel_use_results,
    is_fuel_use,
)
from kerbwatch.studies.inventory.reading import (
    ReadingOptions,
    checked_numbers,
    read_census,
    read_slots,
)
from kerbwatch.studies.inventory.report import inventory_results, write_geojson
from kerbwatch.studies.inventory.totals import Inventory
from kerbwatch.studies.inventory.year import (
    Calendar,
    Cube,
    TypicalDays,
    Year,
    load_calendar,
    typical_days,
)
from kerbwatch.studies.results import Results
from kerbwatch.studies.stored_hours import Selection

_DEFAULT_SPEED_KMH = 50.0


Fleet = dict[str, dict[str, float]]  # shares by class, then by fuel, age or stage


@dataclass(frozen=True, kw_only=True)
class InventoryOptions:
    """The options of `kerbwatch inventory`. None is the default, or a station's own setting."""

    factors: str | None
    fleet: Path | None
    speeds: Path | None
    speed_kmh: float | None
    length_km: float | None
    days: dict[str, float]
    rest_days: tuple[DayName, ...] | None
    calendar: str | None
    geojson: Path | None
    detail: bool
    load_factor: float | None
    sulphur_percent: Mapping[str, float]


def run_inventory(
    counts: Path | Selection, reading: ReadingOptions, given: InventoryOptions
) -> Results:
    """A year's road emissions from a census, from stations' traffic, or from fuel use."""
    # This also keeps a slip from overwriting the census.
    if given.geojson and given.geojson.suffix.lower() not in (".geojson", ".json"):
        raise KerbwatchError(
            f"{given.geojson}: the name of a GeoJSON file ends in .geojson or .json"
        )
    shares = read_toml(given.fleet, Fleet) if given.fleet else {}
    calendar = load_calendar(given.calendar)
    if isinstance(counts, Selection):
        title, census = "the stations", stored_census(counts)
        sites = {link.site: counts.sites[link.site] for link in census.links}
        by_site = {name: _model(site, given.factors, shares) for name, site in sites.items()}
        models = [by_site[link.site] for link in census.links]
        default_kmh = [given.speed_kmh or sites[link.site].speed_limit_kmh for link in census.links]
        if not given.calendar and given.rest_days is None:
            calendar = _calendar_of(sites)
    else:
        source = Source(counts, replace(reading.table, shared=bool(given.speeds)))
        factor_set = load_factor_set(given.factors or DEFAULT_SET)
        if is_fuel_use(source.table):
            return _from_fuel_use(source.whole(), factor_set, shares, reading, given)
        title = counts.name
        census = read_census(source, replace(reading, categories=factor_set.categories))
        models = [EmissionModel(factor_set, shares)] * len(census.links)
        default_kmh = [given.speed_kmh or _DEFAULT_SPEED_KMH] * len(census.links)
    if given.load_factor is not None or given.sulphur_percent:
        raise KerbwatchError("--load-factor and --sulphur belong to fuel use, never to counts")

    if given.rest_days is not None:
        calendar = structs.replace(calendar, rest_days=given.rest_days)
    year = Year(structs.replace(calendar, days=given.days or calendar.days), census.slots)
    days = _with_lengths(typical_days(census, year), given.length_km)
    if given.speeds:
        # Weighting measured speeds by an assumed day would only look more exact.
        by_hour = census.has_hours or calendar.hour_shares is not None
        options = replace(reading.table.for_second_file(), date_order=reading.table.date_order)
        days = _with_speed_file(days, given.speeds, options, year, by_hour=by_hour)
    speed_matters = any(model.depends_on_speed for model in set(models))
    inventory = Inventory(
        _with_default_speeds(days, default_kmh, noted=speed_matters), year, models
    )
    notes = census.notes + (write_geojson(inventory, given.geojson) if given.geojson else [])
    return inventory_results(inventory, title, notes, given.detail)


def _from_fuel_use(
    table: Table,
    factor_set: FactorSet,
    shares: Fleet,
    reading: ReadingOptions,
    given: InventoryOptions,
) -> Results:
    of_links = (given.speeds, given.length_km, given.geojson, given.detail, reading.mapping)
    of_times = (given.days, given.rest_days is not None, given.calendar, reading.minutes)
    if any(of_links + of_times):
        raise KerbwatchError(f"{table.path}: fuel use has no links, days or hours to set or save")
    method = FuelUse(
        factor_set,
        shares,
        ClassNames(factor_set.categories, reading.classes),
        given.speed_kmh or _DEFAULT_SPEED_KMH,
        STUDY_LOAD_FACTOR if given.load_factor is None else given.load_factor,
        given.sulphur_percent,
    )
    return fuel_use_results(table, method)


def _model(site: Site, factors: str | None, shares: Fleet) -> EmissionModel:
    """A station's fleet is in the terms of its own set, so another set does without it."""
    own_fleet = site.fleet if factors in (None, site.factors) else {}
    return EmissionModel(load_factor_set(factors or site.factors), shares or own_fleet)


def _calendar_of(sites: dict[str, Site]) -> Calendar:
    choices = {tuple(sorted(site.rest_days)) for site in sites.values()}
    if len(choices) > 1:
        raise KerbwatchError("the stations' rest days differ; give --rest-days or --station")
    return Calendar(rest_days=choices.pop())


def _with_lengths(days: TypicalDays, default_km: float | None) -> TypicalDays:
    lacking = [link.name for link in days.links if link.length_km is None]
    if not lacking:
        return days
    if default_km is not None:
        note = f"{len(lacking):,} links have no length of their own, and take {default_km:g} km."
    elif len(lacking) == len(days.links):
        default_km, note = 1.0, "No length is given, so emissions are for 1 km (--length-km)."
    else:
        note = (
            f"{len(lacking):,} of {len(days.links):,} links have no length, so their vehicles are "
            f"in the total but their emissions are not (--length-km): {first_few(lacking)}."
        )
    links = [
        link._replace(length_km=default_km) if link.length_km is None else link
        for link in days.links
    ]
    return replace(days, links=links, notes=[*days.notes, note])


def _with_speed_file(
    days: TypicalDays, path: Path, options: TableOptions, year: Year, *, by_hour: bool
) -> TypicalDays:
    """Takes speeds from a file. Unless `by_hour`, each link takes the mean of its speeds."""
    source = Source(path, options)
    table = source.table
    columns = find_columns(table, ClassNames((), {}), others="ignore", classes_matter=False)
    if "speed" not in columns.roles:
        raise table.error(f"no speed column, such as speed_kmh, among {table.listed_headers()}")
    column = columns.roles["speed"]
    to_kmh = table.in_unit(1.0, column, "kmh", *names_of("speed"))
    places, times = (
        Distinct(columns.of("link", "direction")),
        Distinct(columns.times + columns.of("day")),
    )
    parts = [
        (places.codes(b), times.codes(b), checked_numbers(table, b, column, MAX_SPEED_KMH / to_kmh))
        for b in source.blocks({column})
    ]
    place, time, kmh = map(np.concatenate, zip(*parts, strict=True))
    named = places.table(table)
    names = [
        " ".join(filter(None, (row[at] for at in columns.of("link", "direction"))))
        for row in named.rows
    ]

    # The last kind of day and the last hour hold the speeds that name none.
    kinds, hours = [], []
    for slot in read_slots(
        times.table(table), replace(columns, roles=_day_role(columns.roles)), None
    ):
        kinds.append(year.place(slot)[0] if slot and (slot.day or slot.day_label) else -1)
        hours.append(int(slot.start_s // HOUR_S) if slot and slot.start_s is not None else -1)
    known = kmh > 0
    sums = np.zeros((2, len(names), len(year.days) + 1, 25), np.float32)
    cells = place[known], np.array(kinds)[time[known]], np.array(hours)[time[known]]
    np.add.at(sums[0], cells, (kmh[known] * to_kmh).astype(np.float32))
    np.add.at(sums[1], cells, np.float32(1))

    speeds = days.speeds_kmh.copy()
    means = _means(sums, by_hour)
    for at, links in _matches(names, days.links).items():
        if not links and not np.isnan(means[at]).all():
            table.note(f"line {named.lines[at]} names {names[at]}, which is not in the census")
        speeds[:, links] = np.where(np.isnan(means[at]), speeds[:, links], means[at])
    if not by_hour and max(hours) >= 0:
        table.note("the counts are daily, so each link takes the plain mean of its speeds")
    notes = notes_of(table)
    if len(notes) > 8:
        notes[8:] = [f"{path.name}: and {len(notes) - 8:,} more such notes"]
    return replace(days, speeds_kmh=speeds, notes=days.notes + notes)


def _day_role(roles: dict[str, int]) -> dict[str, int]:
    return {role: at for role, at in roles.items() if role in ("day", "date", "time", "hour")}


def _means(sums: Cube, by_hour: bool) -> Cube:
    """Each cell's own mean, or else that of its hour, of its kind of day, or of its link."""
    means = np.full(sums.shape[1:], np.nan, np.float32)
    for axes in ((), (2,), (3,), (2, 3)) if by_hour else ((3,), (2, 3)):
        total, count = sums.sum(axis=axes, keepdims=True)
        with np.errstate(invalid="ignore"):
            means = np.where(np.isnan(means), total / count, means)
    return means[:, :-1, :-1]


def _matches(names: Sequence[str], links: Sequence[Link]) -> dict[int, list[int]]:
    """The links that each name stands for. Sites come first, so that a direction overrules."""
    by_name = defaultdict(list)
    for at, link in enumerate(links):
        for name in {"", link.site, link.name, f"{link.site} {link.direction}"}:
            by_name[name.casefold()].append(at)
    found = {at: by_name.get(name.casefold(), []) for at, name in enumerate(names)}
    return dict(sorted(found.items(), key=lambda entry: -len(entry[1])))


def _with_default_speeds(days: TypicalDays, kmh: Sequence[float], noted: bool) -> TypicalDays:
    """Fills unknown speeds from `kmh`, which has one for each link."""
    unknown = np.isnan(days.speeds_kmh)
    lacking = np.flatnonzero(unknown.any(axis=(0, 2, 3)) & (days.counted_hours > 0)).tolist()
    notes = []
    if lacking and noted:
        assumed = first_few(f"{speed:g}" for speed in sorted({kmh[at] for at in lacking}))
        notes.append(
            f"{len(lacking):,} links have no speed, so {assumed} km/h is assumed (--speed, "
            f"--speeds): {first_few(days.links[at].name for at in lacking)}."
        )
    speeds = np.where(unknown, np.array(kmh, np.float32)[:, None, None], days.speeds_kmh)
    return replace(days, speeds_kmh=speeds, notes=days.notes + notes)
