"""Concentrations from many sources, for one hour or as the mean of many, and their NO₂."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Annotated

import numpy as np
from msgspec import Meta, Struct

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.units import convert
from kerbwatch.studies.dispersion.plume import ANGLES, DISTANCES_M
from kerbwatch.studies.dispersion.sources import Curves, RoadRelease, Source, StackRelease
from kerbwatch.studies.dispersion.weather import CALM_MS, Air
from kerbwatch.studies.geography import Plane

_UG_PER_G = 1e6
_ROUNDING_UG_M3 = 1e-9
_RECEPTORS_AT_ONCE = 20_000
_SOURCES_AT_ONCE = 100
_BINS_AT_ONCE = 32
_MAX_UNBINNED_AIRS = 100

_DEFAULT_PRIMARY_SHARE = 0.15
_UG_M3_PER_PPB = convert(1.0, "ppb", "ugm3", gas="no2")

_QUICK_SOURCE_HOURS = 1000
_MAX_HOURLY_VALUES = 5_000_000

Amount = Annotated[float, Meta(ge=0, le=1e9)]


@dataclass(frozen=True)
class Hour:
    air: Air
    wind_from_deg: float
    start: float | None = None
    ozone_ppb: float | None = None

    @property
    def downwind_rad(self) -> float:
        return math.radians(270 - self.wind_from_deg)


def one_hour(
    sources: Sequence[Source], hour: Hour, receptors: Floats, curves: Curves, index: int = 0
) -> Floats:
    """µg/m³ at each row of x, y and z. `index` picks the hour among the sources' rates."""
    total = np.zeros(len(receptors))
    for release, members, height_m, chosen in _batches(sources, receptors):
        table = release.plume(hour.air, curves, height_m).table()
        for source in members:
            rate = source.rates[index if len(source.rates) > 1 else 0]
            total[chosen] += rate * _unit_concentrations(
                source, table, hour.downwind_rad, receptors[chosen]
            )
    return _in_micrograms(total)


def mean_of_hours(
    sources: Sequence[Source], hours: Sequence[Hour], receptors: Floats, curves: Curves
) -> Floats:
    """The mean in µg/m³, with hours of like weather sharing a plume.

    The mean is linear in the plume. So the hours' plumes are turned to their winds and averaged
    first, and each source is then summed once, as for a single hour.
    """
    bins = _weather_bins(hours)
    turns = np.array([hour.downwind_rad for hour in hours]) - hours[0].downwind_rad
    total = np.zeros(len(receptors))
    for release, members, height_m, chosen in _batches(sources, receptors):
        patterns, which = _patterns(members, len(hours))
        # Turning a plume to each hour's wind is a convolution over angle.
        spectra = np.zeros((ANGLES // 2 + 1, len(patterns), len(DISTANCES_M)), complex)
        for first in range(0, len(bins), _BINS_AT_ONCE):
            some = bins[first : first + _BINS_AT_ONCE]
            plumes = [np.fft.rfft(release.plume(air, curves, height_m).table()) for air, _ in some]
            roses = [np.fft.rfft(_roses(turns[rows], patterns[:, rows])) for _, rows in some]
            by_angle = np.ascontiguousarray(np.transpose(plumes, (2, 0, 1)))
            spectra += np.ascontiguousarray(np.transpose(roses, (2, 1, 0))) @ by_angle
        for source, pattern in zip(members, which, strict=True):
            table = np.maximum(np.fft.irfft(spectra[:, pattern].T), 0) / len(hours)
            per_unit = _unit_concentrations(source, table, hours[0].downwind_rad, receptors[chosen])
            total[chosen] += source.rates.mean() * per_unit
    return _in_micrograms(total)


def _batches(
    sources: Sequence[Source], receptors: Floats
) -> Iterator[tuple[RoadRelease | StackRelease, list[Source], float, np.typing.NDArray[np.intp]]]:
    """Sources and receptors that share a plume."""
    by_release = defaultdict(list)
    for source in sources:
        if source.rates.any():
            by_release[source.release].append(source)
    for height_m in np.unique(receptors[:, 2]):
        chosen = np.flatnonzero(receptors[:, 2] == height_m)
        for release, members in by_release.items():
            for first in range(0, len(members), _SOURCES_AT_ONCE):
                yield release, members[first : first + _SOURCES_AT_ONCE], float(height_m), chosen


def _unit_concentrations(
    source: Source, table: Floats, downwind_rad: float, receptors: Floats
) -> Floats:
    starts = range(0, len(receptors), _RECEPTORS_AT_ONCE)
    parts = (receptors[first : first + _RECEPTORS_AT_ONCE] for first in starts)
    return np.concatenate([source.unit_concentrations(table, downwind_rad, part) for part in parts])


def _in_micrograms(grams_m3: Floats) -> Floats:
    values = grams_m3 * _UG_PER_G
    return np.where(values < _ROUNDING_UG_M3, 0.0, values)


def _patterns(sources: Sequence[Source], hours: int) -> tuple[Floats, list[int]]:
    """The distinct courses of emission through time, each with a mean of 1, and each source's."""
    numbers: dict[bytes, int] = {}
    which = []
    for source in sources:
        pattern = np.broadcast_to(source.rates / source.rates.mean(), hours).round(9)
        which.append(numbers.setdefault(pattern.tobytes(), len(numbers)))
    return np.array([np.frombuffer(pattern) for pattern in numbers]), which


def _roses(turns_rad: Floats, weights: Floats) -> Floats:
    """A wind rose for each row of weights: their sum by angle."""
    share, whole = np.modf(turns_rad * (ANGLES / (2 * np.pi)) % ANGLES)
    roses = np.zeros((ANGLES, len(weights)))
    np.add.at(roses, whole.astype(np.intp) % ANGLES, (weights * (1 - share)).T)
    np.add.at(roses, (whole.astype(np.intp) + 1) % ANGLES, (weights * share).T)
    return roses.T


def _weather_bins(hours: Sequence[Hour]) -> list[tuple[Air, list[int]]]:
    """Each bin's mean weather and its hours. Few kinds of weather are kept as they are."""
    binned = len({hour.air for hour in hours}) > _MAX_UNBINNED_AIRS
    rows = defaultdict(list)
    for row, hour in enumerate(hours):
        rows[_bin_of(hour.air) if binned else hour.air].append(row)
    return [(_mean_air([hours[row].air for row in members]), members) for members in rows.values()]


def _bin_of(air: Air) -> object:
    return (
        round(math.log(air.wind_ms) / 0.2),
        round(math.log(air.friction_ms / air.wind_ms) / 0.25),
        round(math.asinh(200 * air.inverse_obukhov_per_m) / 0.4),
        round(math.log(air.mixing_height_m) / 0.6),
        air.stability,
        air.calm,
    )


def _mean_air(airs: Sequence[Air]) -> Air:
    # Concentration goes inversely with the wind and the depth of the air.
    return replace(
        airs[0],
        wind_ms=1 / fmean(1 / air.wind_ms for air in airs),
        friction_ms=1 / fmean(1 / air.friction_ms for air in airs),
        inverse_obukhov_per_m=fmean(air.inverse_obukhov_per_m for air in airs),
        mixing_height_m=1 / fmean(1 / air.mixing_height_m for air in airs),
        temperature_c=fmean(air.temperature_c for air in airs),
    )


def added_no2_ug_m3(
    nox_ug_m3: Floats, ozone_ppb: float | None, primary_share: float, background_nox_ug_m3: float
) -> Floats:
    """The NO₂ in added NOx, by ozone limiting or, with no ozone, by an empirical curve."""
    if ozone_ppb is None:
        background = np.array([background_nox_ug_m3])
        added = _empirical_ug_m3(nox_ug_m3 + background) - _empirical_ug_m3(background)
        return np.maximum(added, 0)
    ozone_ug_m3 = max(ozone_ppb, 0) * _UG_M3_PER_PPB
    return primary_share * nox_ug_m3 + np.minimum((1 - primary_share) * nox_ug_m3, ozone_ug_m3)


def _empirical_ug_m3(nox_ug_m3: Floats) -> Floats:
    """Derwent and Middleton's curve for hourly values."""
    ppb = nox_ug_m3 / _UG_M3_PER_PPB
    log = np.log10(np.maximum(ppb, 1))
    curve = 2.166 - ppb * (1.236 - 3.348 * log + 1.933 * log**2 - 0.326 * log**3)
    return _UG_M3_PER_PPB * np.select([ppb < 9, ppb > 1141.5], [0.722 * ppb, 0.25 * ppb], curve)


class No2(Struct, frozen=True):
    ozone_ppb: Annotated[float, Meta(ge=0, le=1000)] | None = None
    primary_share: Annotated[float, Meta(ge=0, le=1)] = _DEFAULT_PRIMARY_SHARE
    background_ug_m3: Amount = 0.0


@dataclass(frozen=True)
class Mesh:
    x_m: Floats
    y_m: Floats
    height_m: float

    def points(self) -> Floats:
        """The mesh's points, row by row from the south-west."""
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
    """A case's concentrations. Each field maps `ug_m3`, and perhaps `no2_ug_m3`, to its values."""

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
