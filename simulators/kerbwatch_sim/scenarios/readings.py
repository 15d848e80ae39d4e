"""Turns a table of readings into frames that a station's sensors can take in."""

import math

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.quantities import channel
from kerbwatch.files.tables import TimeSeries, average_by
from kerbwatch_sim.world import Frame, World

Floats = NDArray[np.float64]

# The reader's quantity: its channel, and the unit assumed where a file states none.
# Gases have none, since ppb, ppm, µg/m³ and mg/m³ are all in common use.
CHANNELS: dict[str, tuple[str, str | None]] = {
    "co": ("co_ppb", None),
    "voc": ("voc_ppb", None),
    "no2": ("no2_ppb", None),
    "h2s": ("h2s_ppb", None),
    "o3": ("o3_ppb", None),
    "so2": ("so2_ppb", None),
    "nh3": ("nh3_ppb", None),
    "hcn": ("hcn_ppb", None),
    "o2": ("o2_percent", "percent"),
    "pm1": ("pm1_ugm3", "ugm3"),
    "pm25": ("pm25_ugm3", "ugm3"),
    "pm10": ("pm10_ugm3", "ugm3"),
    "laeq": ("laeq_db", "db"),
    "temperature": ("temperature_c", "c"),
    "humidity": ("humidity_percent", "percent"),
    "pressure": ("pressure_hpa", "hpa"),
    "wind_speed": ("wind_ms", "ms"),
    "wind_direction": ("wind_deg", "deg"),
}
_CORRECTED = {"co_ppb", "no2_ppb", "h2s_ppb", "o3_ppb", "voc_ppb"}
_B4_CO_CEILING_PPB = 6_000  # safely under the level at which a B4 board clips


def readings_world(station: str, readings: TimeSeries) -> World:
    """Assumptions go to the notes of the readings' table."""
    table = readings.table
    values = _by_channel(readings)
    starts, slots = np.unique(_minutes(readings.start, readings.step_s), return_inverse=True)
    if len(starts) < len(slots):
        table.note("readings within the same minute are averaged")
    columns = {
        name: average_by(slots, column, len(starts), name.rpartition("_")[2]).tolist()
        for name, column in values.items()
    }

    frames = []
    lengths = _lengths_s(starts, readings.step_s)
    for slot, (start, seconds) in enumerate(zip(starts.tolist(), lengths, strict=True)):
        air = {name: col[slot] for name, col in columns.items() if not math.isnan(col[slot])}
        if not air:
            continue
        if air.keys() & _CORRECTED and "temperature_c" not in air:
            table.note("with no temperature the gas sensors are taken to be at 20 °C")
        if "o3_ppb" in air and "no2_ppb" not in air:
            table.note("a station works out O3 with the help of NO2, so it has none without NO2")
        frames.append(Frame(start, seconds, air, None))

    record_seconds = math.gcd(3600, *(f.start for f in frames), *(f.seconds for f in frames))
    if record_seconds != 60 or max(lengths) > 60:
        table.note(
            f"each reading holds for its interval; a record covers {record_seconds // 60} min"
        )
    high_co = "co_ppb" in values and np.nanmax(values["co_ppb"]) > _B4_CO_CEILING_PPB
    if high_co:
        table.note("CO goes too high for a B4 cell, so the station has a DGS module")
    return World(
        station,
        frames,
        channels=tuple(values),
        has_counter=False,
        co_sensor="dgs" if high_co else "b4",
        instrument_readings=True,
        record_seconds=record_seconds,
    )


def _by_channel(readings: TimeSeries) -> dict[str, Floats]:
    table = readings.table
    present = {name: s for name, s in readings.series.items() if not np.isnan(s.values).all()}
    if others := [name for name in present if name not in CHANNELS]:
        table.note(f"the station has no sensor for {', '.join(others)}")
    usable = [name for name in present if name in CHANNELS]
    if not usable:
        raise table.error(f"no values for any of a station's sensors: {', '.join(CHANNELS)}")
    if unstated := [name for name in usable if not (present[name].unit or CHANNELS[name][1])]:
        raise table.error(
            f"nothing states the unit of {', '.join(unstated)}; give ppb, ppm, ug/m3 or mg/m3, "
            "as in " + " ".join(f"--unit {name}=ppb" for name in unstated)
        )

    values = {}
    for quantity in usable:
        name, usual_unit = CHANNELS[quantity]
        column = readings.values_in(quantity, name.rpartition("_")[2], assume=usual_unit)
        limits = channel(name)
        impossible = (column < limits.lowest) | (column > limits.highest)
        span = f"{limits.lowest:g} to {limits.highest:g} {limits.unit}"
        if 2 * impossible.sum() > np.isfinite(column).sum():
            raise table.error(f"most of {quantity} is outside {span}; give --unit {quantity}=UNIT")
        if impossible.any():
            table.note(f"left out {impossible.sum()} values of {quantity} outside {span}")
        values[name] = np.where(impossible, np.nan, column)
    return values


def _minutes(start_s: Floats, step_s: float | None) -> NDArray[np.int64]:
    """The minute of each reading. A logger that wavers about the minute's turn keeps to it."""
    on_the_minute = (step_s or 60) >= 55 and np.all((start_s + 5) % 60 <= 10)
    return ((start_s + (5 if on_the_minute else 0)) // 60).astype(np.int64) * 60


def _lengths_s(starts: NDArray[np.int64], step_s: float | None) -> list[int]:
    """A reading holds until the next one, unless that comes half a step late or more."""
    usual_s = 60 * max(1, round((step_s or 60) / 60))
    gaps = np.diff(starts, append=starts[-1] + usual_s).tolist()
    return [gap if gap < 1.5 * usual_s else usual_s for gap in gaps]
