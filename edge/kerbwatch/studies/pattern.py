"""Each site's working day in a census: its peak hours and its kind of daily pattern."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from markupsafe import Markup

from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.config import Site
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import DayName, day_numbers
from kerbwatch.models.traffic.daily_pattern import DailyPattern, Peak, daily_pattern
from kerbwatch.studies.inventory.blocks import Source
from kerbwatch.studies.inventory.census import Census, Slot, stored_census
from kerbwatch.studies.inventory.reading import ReadingOptions, read_census
from kerbwatch.studies.inventory.year import day_word, weekday_of
from kerbwatch.studies.results import Results, ResultTable, chart, or_none
from kerbwatch.studies.stored_hours import Selection

_PLOTTED_SITES = 12


def run_pattern(
    counts: Path | Selection, reading: ReadingOptions, rest_days: Sequence[DayName] | None
) -> Results:
    """Finds each site's pattern. Without `rest_days`, a station has its own."""
    if isinstance(counts, Selection):
        title, census = "the stations", stored_census(counts)
        sites = {link.site: counts.sites[link.site] for link in census.links}
    else:
        source = Source(counts, reading.table)
        title, census = counts.name, read_census(source, replace(reading, classes_matter=False))
        sites = dict.fromkeys((link.site for link in census.links), Site())
    days = {
        name: site.rest_days if rest_days is None else rest_days for name, site in sites.items()
    }
    patterns = _site_patterns(census, {site: day_numbers(names) for site, names in days.items()})
    listed = " or ".join(sorted({",".join(names) or "none" for names in days.values()}))
    notes = [*census.notes, f"Rest days, which are left out: {listed} (--rest-days)."]
    return _pattern_results(patterns, title, notes)


def _site_patterns(
    census: Census, rest_days: Mapping[str, Collection[int]]
) -> dict[str, DailyPattern]:
    """Each site's pattern of motor traffic, or of bicycles if only they were counted."""
    if not census.has_hours or np.median([slot.seconds for slot in census.slots]) > HOUR_S:
        raise KerbwatchError("a daily pattern needs counts by the hour or finer")
    motor = [name != "bicycle" or len(census.classes) == 1 for name in census.classes]
    vehicles = census.counts[:, motor].sum(axis=1)
    hours = np.array([int((slot.start_s or 0) // HOUR_S) for slot in census.slots])
    seconds = np.array([slot.seconds for slot in census.slots])
    sums = np.zeros((2, len(census.links), 24))
    for days in set(map(frozenset, rest_days.values())):
        links = np.array([set(rest_days[link.site]) == days for link in census.links])
        working = np.array([_is_working(slot, days) for slot in census.slots])
        rows = links[census.link_of_row] & working[census.slot_of_row] & ~np.isnan(vehicles)
        slot = census.slot_of_row[rows]
        for total, values in zip(sums, (vehicles[rows], seconds[slot]), strict=True):
            np.add.at(total, (census.link_of_row[rows], hours[slot]), values)
    with np.errstate(invalid="ignore"):
        flows = HOUR_S * sums[0] / sums[1]
    sites: dict[str, dict[str, Any]] = defaultdict(dict)
    for link, lane in zip(census.links, flows, strict=True):
        direction = link.direction or "all"
        sites[link.site][direction] = sites[link.site].get(direction, 0.0) + lane
    return {
        site: daily_pattern({name: or_none(each) for name, each in directions.items()})
        for site, directions in sites.items()
    }


def _is_working(slot: Slot, rest_days: Collection[int]) -> bool:
    return (
        day_word(slot.day_label) not in ("weekend", "holiday") and weekday_of(slot) not in rest_days
    )


def _pattern_results(patterns: Mapping[str, DailyPattern], title: str, notes: list[str]) -> Results:
    rows = [
        (
            site,
            each.title,
            *_peak_cells(each.morning_peak),
            *_peak_cells(each.evening_peak),
            each.reason,
        )
        for site, each in patterns.items()
    ]
    headings = ("site", "pattern", "a.m. peak", "vehicles/h", "p.m. peak", "vehicles/h", "why")
    hourly = [
        (site, direction, hour, flow)
        for site, each in patterns.items()
        for direction, flows in each.flows_by_direction.items()
        for hour, flow in enumerate(flows)
    ]
    return Results(
        f"Daily pattern of {title}",
        {"sites": [_describe(site, each) for site, each in patterns.items()]},
        [
            ResultTable("patterns", "The working day", headings, rows),
            ResultTable(
                "hours", "By hour", ("site", "direction", "hour", "vehicles"), hourly, False, False
            ),
        ],
        notes,
        lambda: _figures(patterns),
    )


def _peak_cells(peak: Peak | None) -> tuple[str | None, int | None]:
    return (f"{peak.hour:02}:00", round(peak.vehicles_per_hour)) if peak else (None, None)


def _describe(site: str, pattern: DailyPattern) -> dict[str, Any]:
    peaks = {
        "peak": pattern.peak,
        "morning_peak": pattern.morning_peak,
        "evening_peak": pattern.evening_peak,
    }
    return {
        "site": site,
        "pattern": pattern.kind,
        "reason": pattern.reason,
        **{name: peak and peak._asdict() for name, peak in peaks.items()},
        "midday_to_peak": pattern.midday_to_peak,
        "night_to_day": pattern.night_to_day,
        "vehicles_per_hour": pattern.flows,
        "directions": pattern.flows_by_direction,
    }


def _figures(patterns: Mapping[str, DailyPattern]) -> Iterable[Markup]:
    """A chart for each of the busiest sites."""
    busiest = sorted(patterns, key=lambda site: -sum(filter(None, patterns[site].flows)))
    for site in busiest[:_PLOTTED_SITES]:
        pattern = patterns[site]
        axes = ("Hour", "Vehicles an hour")
        yield chart(f"{site}: {pattern.title}", range(24), pattern.flows_by_direction, axes)
