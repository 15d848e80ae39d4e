"""Turns a table of readings into frames that a station's sensors can take in."""

import math

import numpy as np
from numpy.typing import NDArray

from kerbwatch.core.array_averaging import Floats, average_by
from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.quantities import CHANNELS, QUANTITIES, channel
from kerbwatch.core.units import symbol
from kerbwatch.files.tables import TimeSeries
from kerbwatch_sim.world import Frame, World

# The quantities of a table that a station can have a sensor for, each with its channel.
_CHANNELS = {
    each.name: name for name, each in CHANNELS.items() if each.in_tables and name != "lafmax_db"
}
_CORRECTED = {"co_ppb", "no2_ppb", "h2s_ppb", "o3_ppb", "voc_ppb"}
_B4_CO_CEILING_PPB = 6_000  # safely under the level at which a B4 board clips


def readings_world(station: str, readings: TimeSeries) -> World:
    """The world of a table of readings. Assumptions go to the table's notes."""
    table = readings.table
    values = _by_channel(readings)
    starts, slots = np.unique(_minutes(readings.start, readings.step_s), return_inverse=True)
    if len(starts) < len(slots):
        table.note("readings within the same minute are averaged")
    columns = {
        name: average_by(
            slots, column, len(starts), channel(name).averaging, speeds=values.get("wind_ms")
        ).tolist()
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

    record_seconds = math.gcd(HOUR_S, *(f.start for f in frames), *(f.seconds for f in frames))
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
    if others := [name for name in present if name not in _CHANNELS]:
        table.note(f"the station has no sensor for {', '.join(others)}")
    usable = [name for name in present if name in _CHANNELS]
    if not usable:
        raise table.error(f"no values for any of a station's sensors: {', '.join(_CHANNELS)}")
    if unstated := [name for name in usable if not (present[name].unit or _usual_unit(name))]:
        raise table.error(
            f"nothing states the unit of {', '.join(unstated)}; give ppb, ppm, ug/m3 or mg/m3, "
            "as in " + " ".join(f"--unit {name}=ppb" for name in unstated)
        )

    values = {}
    for quantity in usable:
        name = _CHANNELS[quantity]
        about = channel(name)
        column = readings.values_in(quantity, about.unit, assume=_usual_unit(quantity))
        lowest, highest = about.possible_range()
        impossible = (column < lowest) | (column > highest)
        span = f"{lowest:g} to {highest:g} {symbol(about.unit)}"
        if 2 * impossible.sum() > np.isfinite(column).sum():
            raise table.error(f"most of {quantity} is outside {span}; give --unit {quantity}=UNIT")
        if impossible.any():
            table.note(f"left out {impossible.sum()} values of {quantity} outside {span}")
        values[name] = np.where(impossible, np.nan, column)
    return values


def _usual_unit(quantity: str) -> str | None:
    """A trace gas has none, since ppb, ppm, µg/m³ and mg/m³ are all in common use."""
    about = QUANTITIES[quantity]
    return None if about.unit == "ppb" else about.unit


def _minutes(start_s: Floats, step_s: float | None) -> NDArray[np.int64]:
    """The minute of each reading. A logger that wavers about the minute's turn keeps to it."""
    on_the_minute = (step_s or 60) >= 55 and np.all((start_s + 5) % 60 <= 10)
    return ((start_s + (5 if on_the_minute else 0)) // 60).astype(np.int64) * 60


def _lengths_s(starts: NDArray[np.int64], step_s: float | None) -> list[int]:
    """A reading holds until the next one, unless that comes half a step late or more."""
    usual_s = 60 * max(1, round((step_s or 60) / 60))
    gaps = np.diff(starts, append=starts[-1] + usual_s).tolist()
    return [gap if gap < 1.5 * usual_s else usual_s for gap in gaps]
