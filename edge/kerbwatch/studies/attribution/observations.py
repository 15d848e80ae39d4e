"""The rows that the hybrid model is fitted to."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, tzinfo

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.array_averaging import average_by
from kerbwatch.core.averaging import DAY_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.studies.stationary.heating import degree_days

Floats = NDArray[np.float64]

OPTIONAL_TERMS = ("heating", "wind_speed", "rain", "mixing_height", "inversion")
MIN_WIND_MS = 0.2


@dataclass(frozen=True)
class Observations:
    """`columns` has `measured`, `traffic` and any optional terms, with NaN for no value."""

    station: str
    start: Floats | None  # Unix seconds; None for undated rows
    columns: dict[str, Floats]
    zone: tzinfo = UTC
    step_s: float | None = None
    units: dict[str, str] = field(default_factory=dict)

    def days(self) -> NDArray[np.intp]:
        """Each row's local day, as an ordinal."""
        assert self.start is not None
        return np.array([datetime.fromtimestamp(at, self.zone).toordinal() for at in self.start])

    def daily(self) -> "Observations":
        """Means over the days that are three quarters full. Rain is summed."""
        if self.start is None:
            raise KerbwatchError("--daily needs rows with dates")
        days, slots = np.unique(self.days(), return_inverse=True)
        rows_a_day = DAY_S / min(self.step_s or DAY_S, DAY_S)
        columns = {}
        for name, values in self.columns.items():
            means = average_by(slots, values, len(days), expected=rows_a_day)
            columns[name] = means * (rows_a_day if name == "rain" else 1)
        midnights = (datetime.fromordinal(day).replace(tzinfo=self.zone) for day in days)
        start = np.array([midnight.timestamp() for midnight in midnights])
        return replace(self, start=start, columns=columns, step_s=DAY_S)

    def joined(self, weather: "Observations") -> "Observations":
        """With the columns that only `weather` has. Its rows may be longer or shorter."""
        if self.start is None or weather.start is None:
            raise KerbwatchError("--weather needs rows with dates in both files")
        own_s, other_s = self.step_s or DAY_S, weather.step_s or DAY_S
        columns = {}
        for name, values in weather.columns.items():
            if other_s >= own_s:
                rows, inside = _containing(weather.start, other_s, self.start + own_s / 2)
                spread = own_s / other_s if name == "rain" else 1
                columns[name] = np.where(inside, values[rows] * spread, np.nan)
            else:
                rows, inside = _containing(self.start, own_s, weather.start)
                means = average_by(rows[inside], values[inside], len(self.start))
                columns[name] = means * (own_s / other_s if name == "rain" else 1)
        own = {name: values for name, values in self.columns.items() if not np.isnan(values).all()}
        return replace(self, columns=self.columns | columns | own)

    def with_heating(self, base_c: float) -> "Observations":
        """Degree-days stand in for heating where there are temperatures and no heating."""
        temperatures = self.columns.get("temperature")
        if "heating" in self.columns or temperatures is None or self.start is None:
            return self
        if np.isnan(temperatures).all():
            return self
        slots = self.days()
        slots -= slots.min()
        means = average_by(slots, temperatures, slots.max() + 1)
        known = np.flatnonzero(~np.isnan(means))
        heating = degree_days(np.interp(np.arange(len(means)), known, means[known]), base_c)
        columns = self.columns | {"heating": np.where(np.isnan(means), np.nan, heating)[slots]}
        return replace(self, columns=columns, units=self.units | {"heating": "degree-days"})


def _containing(
    starts: Floats, length_s: float, moments: Floats
) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    order = np.argsort(starts)
    rows = order[np.maximum(np.searchsorted(starts[order], moments, "right") - 1, 0)]
    return rows, (starts[rows] <= moments) & (moments < starts[rows] + length_s)


@dataclass(frozen=True)
class Sample:
    """Every station's complete rows together, with only the terms that have data."""

    columns: dict[str, Floats]
    stations: NDArray[np.str_]
    months: NDArray[np.str_] | None
    start: Floats | None


def pooled(parts: Sequence[Observations], without: Collection[str], notes: list[str]) -> Sample:
    def column(name: str) -> Floats:
        blanks = (np.full(len(part.columns["measured"]), np.nan) for part in parts)
        pairs = zip(parts, blanks, strict=True)
        return np.concatenate([part.columns.get(name, blank) for part, blank in pairs])

    columns = {name: column(name) for name in ("measured", "traffic")}
    usable = np.isfinite(columns["measured"]) & np.isfinite(columns["traffic"])
    if not usable.any():
        raise KerbwatchError("no row has both the pollutant and the traffic")
    kept = usable.copy()
    for name in OPTIONAL_TERMS:
        values = column(name)
        present = usable & np.isfinite(values)
        if name in without:
            continue
        if 2 * present.sum() < usable.sum():
            notes.append(f"left out {name}: {'too little' if present.any() else 'no'} data")
        elif np.ptp(values[present]) == 0:
            notes.append(f"left out {name}: it never changes")
        else:
            columns[name] = values
            kept &= present
    if not kept.all():
        notes.append(f"left out {(~kept).sum():,} of {len(kept):,} rows that lack a value")
    columns = {name: values[kept] for name, values in columns.items()}
    if "wind_speed" in columns and (calm := (columns["wind_speed"] < MIN_WIND_MS).sum()):
        notes.append(f"{calm:,} calm rows are taken at {MIN_WIND_MS} m/s")
        columns["wind_speed"] = np.maximum(columns["wind_speed"], MIN_WIND_MS)
    sizes = [len(part.columns["measured"]) for part in parts]
    stations = np.repeat([part.station for part in parts], sizes)[kept]
    starts = [part.start for part in parts if part.start is not None]
    if len(starts) < len(parts):
        return Sample(columns, stations, None, None)
    months = [
        f"{datetime.fromtimestamp(at, part.zone):%Y-%m}"
        for part, start in zip(parts, starts, strict=True)
        for at in start
    ]
    return Sample(columns, stations, np.array(months)[kept], np.concatenate(starts)[kept])
