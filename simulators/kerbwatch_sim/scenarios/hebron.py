"""The Hebron survey of 2008: two days of readings at a junction, and its vehicle counts."""

import random
from dataclasses import replace
from datetime import date

from kerbwatch.core.vehicles import Label
from kerbwatch.files.tables import read_series, read_table
from kerbwatch.studies.data import study_file
from kerbwatch_sim.scenarios.readings import readings_world
from kerbwatch_sim.world import Frame, Pass, World

_FIRST_DAY = date(2008, 4, 14)
_VEHICLES: dict[str, tuple[Label, float]] = {
    "private": ("car", 4.3),
    "taxi": ("car", 4.6),
    "light_goods": ("truck", 6.0),
    "heavy_goods": ("truck", 10.0),
}
_SITE = {
    "timezone": "UTC",
    "latitude": 31.53,
    "longitude": 35.09,
    "road_length_km": 1.0,
    "factors": "npi-hebron",
}


def hebron_world() -> tuple[World, list[str]]:
    table = read_table(study_file("hebron-readings.csv"))
    world = readings_world("salam-1", read_series(table, undated_from=_FIRST_DAY))
    periods: dict[tuple[str, str], list[Frame]] = {}
    for day, period, frame in zip(
        table.text("day"), table.text("period"), world.frames, strict=True
    ):
        periods.setdefault((day, period), []).append(frame)
    frames = [
        frame
        for (_, period), minutes in periods.items()
        for frame in _with_traffic(period, minutes)
    ]
    return replace(world, frames=frames, has_counter=True, co_sensor="dgs", site=_SITE), [
        "the readings and counts are from Egrawe, Abu Fanar and Solimieh (2008)",
        f"the survey is undated, and is replayed on {_FIRST_DAY} and the day after; its clock "
        "times are stamped as UTC, so that exports show them as printed",
        "its one set of counts is spread evenly over each day's periods, with no speeds and "
        "with assumed lengths and directions",
        "it has no weather, so the gas sensors are taken to be at 20 °C",
    ]


def _with_traffic(period: str, minutes: list[Frame]) -> list[Frame]:
    counts = read_table(study_file("hebron-counts.csv"))
    totals = counts.numbers("diesel") + counts.numbers("petrol")
    vehicles = [
        _VEHICLES[category]
        for when, category, total in zip(
            counts.text("period"), counts.text("category"), totals, strict=True
        )
        if when == period
        for _ in range(int(total))
    ]
    random.Random(period).shuffle(vehicles)
    passes: list[list[Pass]] = [[] for _ in minutes]
    for index, (label, length_m) in enumerate(vehicles):
        minute, offset_s = divmod((index + 0.5) * 60 * len(minutes) / len(vehicles), 60)
        passes[int(minute)].append(Pass(offset_s, index % 2, label, None, length_m))
    return [replace(frame, passes=tuple(seen)) for frame, seen in zip(minutes, passes, strict=True)]
