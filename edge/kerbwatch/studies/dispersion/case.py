"""A study ready to run, wherever its sources and weather came from, and what comes of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.studies.dispersion.chemistry import added_no2_ug_m3
from kerbwatch.studies.dispersion.model import Hour, mean_of_hours, one_hour
from kerbwatch.studies.dispersion.plane import Plane
from kerbwatch.studies.dispersion.scenario import No2
from kerbwatch.studies.dispersion.sources import Curves, Source
from kerbwatch.studies.dispersion.weather import CALM_MS, Floats

_QUICK_SOURCE_HOURS = 1000
_MAX_HOURLY_VALUES = 5_000_000


@dataclass(frozen=True)
class Mesh:
    x_m: Floats
    y_m: Floats
    height_m: float

    def points(self) -> Floats:
        """Row by row, from the south-west."""
        east, north = np.meshgrid(self.x_m, self.y_m)
        return np.column_stack([east.ravel(), north.ravel(), np.full(east.size, self.height_m)])


@dataclass(frozen=True)
class Case:
    title: str
    pollutant: str | None
    sources: Sequence[Source]
    hours: Sequence[Hour]
    receptors: Floats
    mesh: Mesh | None = None
    plane: Plane | None = None
    curves: Curves = field(default_factory=Curves)
    background_ug_m3: float = 0.0
    no2: No2 | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    """Each maps `ug_m3`, and perhaps `no2_ug_m3`, to its values."""

    receptors: dict[str, Floats]
    grid: dict[str, Floats]  # empty without a mesh
    hourly: dict[str, Floats]  # by hour and receptor; empty if the hours were taken together
    notes: list[str]


def run_case(case: Case, each_hour: bool = False) -> Outcome:
    count = len(case.receptors)
    points = np.vstack([case.receptors, case.mesh.points()]) if case.mesh else case.receptors
    notes = list(case.notes)
    if calm := sum(hour.air.calm for hour in case.hours):
        notes.append(
            f"{calm:,} of {len(case.hours):,} hours are calm: taken at {CALM_MS} m/s, spread in "
            "all directions alike, and less certain than the rest"
        )
    if case.no2 and (lacking := sum(_ozone_ppb(case.no2, hour) is None for hour in case.hours)):
        notes.append(f"{lacking:,} hours have no ozone: Derwent and Middleton's curve gives NO₂")
    too_many = len(case.hours) * count > _MAX_HOURLY_VALUES
    if each_hour and too_many:
        raise KerbwatchError(f"hours times receptors may be {_MAX_HOURLY_VALUES:,} at most")
    quick = len(case.hours) * len(case.sources) <= _QUICK_SOURCE_HOURS and not too_many
    if each_hour or quick or len(case.hours) == 1:
        means, hourly = _hour_by_hour(case, points)
    else:
        means, hourly = _all_together(case, points), {}
        if case.no2:
            notes.append("NO₂ comes from mean NOx and ozone, and so reads high (--each-hour)")
    return Outcome(
        {name: values[:count] for name, values in means.items()},
        {name: values[count:] for name, values in means.items() if case.mesh},
        hourly,
        notes,
    )


def _hour_by_hour(case: Case, points: Floats) -> tuple[dict[str, Floats], dict[str, Floats]]:
    means: dict[str, Floats] = {}
    hourly: dict[str, list[Floats]] = {}
    for index, hour in enumerate(case.hours):
        added = one_hour(case.sources, hour, points, case.curves, index)
        for name, values in _totals(case, added, _ozone_ppb(case.no2, hour)).items():
            means[name] = means.get(name, 0) + values / len(case.hours)
            hourly.setdefault(name, []).append(values[: len(case.receptors)].copy())
    return means, {name: np.array(rows) for name, rows in hourly.items()}


def _all_together(case: Case, points: Floats) -> dict[str, Floats]:
    added = mean_of_hours(case.sources, case.hours, points, case.curves)
    ozone = [ppb for hour in case.hours if (ppb := _ozone_ppb(case.no2, hour)) is not None]
    return _totals(case, added, float(np.mean(ozone)) if ozone else None)


def _ozone_ppb(no2: No2 | None, hour: Hour) -> float | None:
    return no2.ozone_ppb if no2 and hour.ozone_ppb is None else hour.ozone_ppb


def _totals(case: Case, added: Floats, ozone_ppb: float | None) -> dict[str, Floats]:
    totals = {"ug_m3": added + case.background_ug_m3}
    if case.no2:
        no2 = added_no2_ug_m3(added, ozone_ppb, case.no2.primary_share, case.background_ug_m3)
        totals["no2_ug_m3"] = no2 + case.no2.background_ug_m3
    return totals
