"""Rows of a census that share a link and a time."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.files.tables import Table, name_key
from kerbwatch.studies.cells import some
from kerbwatch.studies.inventory.census import Census, Link, Slot

_CLOCK_CHANGE_MONTHS = (3, 4, 9, 10, 11)
_ANOTHER_SURVEY_DAYS = 180


def check_repeats(
    table: Table, census: Census, lines: NDArray[np.int32], labels: NDArray[np.int32], allowed: bool
) -> None:
    """Two different counts of one link and time might be parts or rivals, so they are refused."""
    numbers: dict[object, int] = {}
    moments = np.array(
        [
            numbers.setdefault((slot.day, name_key(slot.day_label), slot.start_s), len(numbers))
            for slot in census.slots
        ]
    )
    keys = census.link_of_row.astype(np.int64) * len(numbers) + moments[census.slot_of_row]
    keys = keys * (int(labels.max()) + 1) + labels
    order = np.argsort(keys, kind="stable")
    pairs = np.flatnonzero(np.diff(keys[order]) == 0)
    if not len(pairs):
        return
    earlier, later = order[pairs], order[pairs + 1]
    counts = np.nan_to_num(census.counts[earlier]), np.nan_to_num(census.counts[later])
    doubtful = (counts[0] != counts[1]).any(axis=1)
    doubtful &= ~np.array(list(map(_clocks_may_go_back, census.slots)))[census.slot_of_row[later]]
    if doubtful.any() and not allowed:
        first, second = earlier[doubtful][0], later[doubtful][0]
        raise KerbwatchError(
            f"{table.path}, line {lines[second]}: {census.links[census.link_of_row[second]].name} "
            f"has another count for this time on line {lines[first]}; name the column that tells "
            "them apart with --column link=, direction=, lane= or day=, or choose with --where"
        )
    table.note(
        f"{len(later):,} rows, from line {lines[later].min()}, repeat a link and time; "
        "they are averaged, not added"
    )


def _clocks_may_go_back(slot: Slot) -> bool:
    if slot.day is None or slot.start_s is None:
        return False
    return slot.day.month in _CLOCK_CHANGE_MONTHS and slot.start_s < 4 * HOUR_S


def of_earlier_years(
    moments: Table, links: list[Link], link_of_row: NDArray[np.int32], moment: NDArray[np.int32]
) -> NDArray[np.bool_]:
    """A history of annual flows stands for each road as it was last, not for its mean."""
    column = moments.find("year")
    if column is None or not moments.is_numeric(column):
        return np.zeros(len(moment), bool)
    years = moments.numbers(column)[moment]
    sites = np.unique([link.site for link in links], return_inverse=True)[1][link_of_row]
    latest = np.zeros(len(links))
    np.fmax.at(latest, sites, years)
    return np.asarray(years < latest[sites])


def without_renamed_directions(table: Table, census: Census) -> Census:
    """A road that ran east and west in one survey, and north and south in the next, counts once."""
    directions = defaultdict(set)
    for link in census.links:
        directions[link.site].add(link.direction)
    if max(map(len, directions.values())) <= 2 or not all(slot.day for slot in census.slots):
        return census
    days = np.array([slot.day.toordinal() for slot in census.slots if slot.day])[census.slot_of_row]
    first, last = np.full(len(census.links), days.max()), np.zeros(len(census.links), int)
    np.minimum.at(first, census.link_of_row, days)
    np.maximum.at(last, census.link_of_row, days)
    newest: dict[str, int] = defaultdict(int)
    for link, begun, ended in zip(census.links, first, last, strict=True):
        if ended and len(directions[link.site]) > 2:
            newest[link.site] = max(newest[link.site], begun)
    kept = (last == 0) | (
        last + _ANOTHER_SURVEY_DAYS > [newest[link.site] for link in census.links]
    )
    if kept.all():
        return census
    gone = some(census.links[at].name for at in np.flatnonzero(~kept))
    table.note(f"left out {gone}, as a later survey of the same road names other directions")
    rows = kept[census.link_of_row]
    return replace(
        census,
        links=[link for link, keep in zip(census.links, kept, strict=True) if keep],
        link_of_row=(np.cumsum(kept, dtype=np.int32) - 1)[census.link_of_row[rows]],
        slot_of_row=census.slot_of_row[rows],
        counts=census.counts[rows],
        speeds_kmh=census.speeds_kmh[rows],
    )


def gather_classes(
    census: Census, labels: NDArray[np.int32], class_of_label: NDArray[np.int64]
) -> Census:
    """From a row for each class to a column for each. A class with no row had no vehicles."""
    keys = census.link_of_row.astype(np.int64) * len(census.slots) + census.slot_of_row
    _, first, row = np.unique(keys, return_index=True, return_inverse=True)
    _, twin, repeats = np.unique(
        row * len(class_of_label) + labels, return_inverse=True, return_counts=True
    )
    vehicles, speeds = census.counts[:, 0] / repeats[twin], census.speeds_kmh[:, 0]
    shape = len(first), len(census.classes)

    def summed(values: NDArray[np.float64]) -> NDArray[np.float32]:
        cells = row * shape[1] + class_of_label[labels]
        return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape).astype(np.float32)

    timed = np.where(np.isnan(speeds), 0, np.nan_to_num(vehicles))
    with np.errstate(invalid="ignore"):
        mean_speeds = summed(timed * np.nan_to_num(speeds)) / summed(timed)
    return replace(
        census,
        link_of_row=census.link_of_row[first],
        slot_of_row=census.slot_of_row[first],
        counts=summed(vehicles),
        speeds_kmh=mean_speeds,
    )
