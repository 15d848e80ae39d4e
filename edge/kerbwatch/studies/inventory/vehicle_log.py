"""Turns a counter's log, with a row for each vehicle, into hourly counts."""

import math
from dataclasses import replace
from datetime import datetime

import numpy as np

from kerbwatch.core.averaging import DAY_S, HOUR_S
from kerbwatch.core.vehicles import ClassLengths
from kerbwatch.files.tables import Table, read_times
from kerbwatch.models.traffic.classify import classify_vehicle
from kerbwatch.studies.cells import Floats, amounts, notes_of, stated_unit, unit_scale
from kerbwatch.studies.inventory.census import TOP_SPEED_KMH, Census, Slot
from kerbwatch.studies.inventory.class_names import IGNORE, TOTAL, ClassNames
from kerbwatch.studies.inventory.columns import Columns
from kerbwatch.studies.inventory.links import read_links

_STEP_S = 900  # every time zone's offset is a multiple of this


def count_vehicles(table: Table, columns: Columns, names: ClassNames) -> Census:
    roles = dict(columns.roles)
    if "length" in roles and stated_unit(table, roles["length"], "length") not in ("km", "miles"):
        roles.setdefault("vehicle_length", roles.pop("length"))
    if not columns.times or not roles.keys() & {"class", "vehicle_length", "speed", "direction"}:
        raise table.error(
            f"no counts among {table.listed_headers()}; name their columns with --class "
            "HEADER=CLASS or, for a row per vehicle, --column speed=, vehicle_length= or class="
        )
    table.note("each row is one vehicle; a day or more without any is taken as not counted")
    times = read_times(table, events=True)
    links, link_of_row = read_links(table, replace(columns, roles=roles), lenient=False)
    named = _classes(table, roles, names)
    classes = [name for name in dict.fromkeys(named) if name not in (IGNORE, TOTAL)]
    class_of_row = np.array([classes.index(name) if name in classes else -1 for name in named])
    speeds = _measured(table, roles, "speed", "km/h")
    speeds[speeds > TOP_SPEED_KMH] = np.nan

    slots: dict[Slot, int] = {}
    parts = []
    for number, link in enumerate(links):
        site = [at for at, other in enumerate(links) if other.site == link.site]
        watched = _watched_seconds(np.sort(times.start[np.isin(link_of_row, site)]))
        own = (link_of_row == number) & (class_of_row >= 0)
        row = np.searchsorted(list(watched), times.start[own], "right") - 1
        sums = np.zeros((3, len(watched), len(classes)), np.float32)
        for total, values in zip(
            sums, (1, speeds[own] > 0, np.nan_to_num(speeds[own])), strict=True
        ):
            np.add.at(total, (row, class_of_row[own]), values)
        codes = []
        for start, seconds in watched.items():
            local = datetime.fromtimestamp(start, times.zone)
            slot = Slot(local.date(), "", local.hour * HOUR_S + local.minute * 60, seconds)
            codes.append(slots.setdefault(slot, len(slots)))
        with np.errstate(invalid="ignore"):
            mean_speeds = sums[2] / sums[1]
        parts.append((np.full(len(codes), number), np.array(codes), sums[0], mean_speeds))
    link_codes, slot_codes, counts, mean_speeds = map(np.concatenate, zip(*parts, strict=True))
    return Census(
        links, list(slots), classes, link_codes, slot_codes, counts, mean_speeds, notes_of(table)
    )


def _measured(table: Table, roles: dict[str, int], role: str, unit: str) -> Floats:
    """Counters write 0 where they could not measure."""
    if role not in roles:
        return np.full(len(table), np.nan)
    values = amounts(table, roles[role], required=False)
    return np.where(values > 0, values * unit_scale(table, roles[role], role, unit), np.nan)


def _classes(table: Table, roles: dict[str, int], names: ClassNames) -> list[str]:
    if "class" not in roles:
        lengths = _measured(table, roles, "vehicle_length", "m").tolist()
        rules = ClassLengths()
        return [classify_vehicle("unknown", None if math.isnan(m) else m, rules) for m in lengths]
    labels = table.text(roles["class"])
    found = {}
    for label in dict.fromkeys(labels):
        if (name := names.find(label)) is None:
            raise table.error(names.unknown(label), labels.index(label), roles["class"])
        found[label] = name
    return [found[label] for label in labels]


def _watched_seconds(passes: Floats) -> dict[int, float]:
    """For each quarter of an hour, how much of it lies within an unbroken run of the log."""
    watched = {}
    for run in np.split(passes, np.flatnonzero(np.diff(passes) >= DAY_S) + 1):
        first, last = float(run[0]), float(run[-1]) + 1
        for start in range(int(first // _STEP_S) * _STEP_S, math.ceil(last), _STEP_S):
            watched[start] = min(last, start + _STEP_S) - max(first, start)
    return watched
