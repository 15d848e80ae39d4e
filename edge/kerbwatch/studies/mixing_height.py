"""Holzworth's mixing height from a morning sounding, and the ventilation rate."""

from collections import defaultdict
from datetime import datetime

import numpy as np
from msgspec import Struct, structs, to_builtins

from kerbwatch.core.array_averaging import Floats
from kerbwatch.core.averaging import HOUR_S
from kerbwatch.files.tables import Table, read_times
from kerbwatch.studies.columns import find_quantity
from kerbwatch.studies.results import Results, ResultTable

_DRY_LAPSE_K_PER_M = 0.0098


class MixedLayer(Struct):
    date: str | None
    mixing_height_m: float
    wind_ms: float | None
    ventilation_m2_s: float | None
    above_sounding: bool  # if so, the height is the sounding's top and only a lower bound


def mixed_layer(
    heights_m: Floats, temperatures_c: Floats, winds_ms: Floats, highest_c: float, date: str | None
) -> MixedLayer:
    """The mixed layer of one sounding, whose levels run upward. A level's wind may be NaN."""
    above_m = heights_m - heights_m[0]
    excess = highest_c - _DRY_LAPSE_K_PER_M * above_m - temperatures_c
    stopped = np.flatnonzero(excess[1:] <= 0) + 1
    if excess[0] < 0 or (excess[0] == 0 and excess[1] <= 0):
        top_m = 0.0
    elif len(stopped):
        crossing = [stopped[0], stopped[0] - 1]
        top_m = float(np.interp(0, excess[crossing], above_m[crossing]))
    else:
        top_m = float(above_m[-1])
    beyond = bool(top_m and not len(stopped))
    known = ~np.isnan(winds_ms)
    if not known.any():
        return MixedLayer(date, top_m, None, None, beyond)
    levels_m = np.append(above_m[above_m < top_m], top_m)
    winds = np.interp(levels_m, above_m[known], winds_ms[known])
    ventilation = float(np.trapezoid(winds, levels_m))
    mean_ms = ventilation / top_m if top_m else float(winds[0])
    return MixedLayer(date, top_m, mean_ms, ventilation, beyond)


def read_mixed_layers(table: Table, highest_c: float | None) -> list[MixedLayer]:
    """Each day's mixed layer, from that day's first sounding."""
    heights = find_quantity(table, "height", "m", "hght", "altitude", "geopotential_height", "z")
    temperatures = find_quantity(table, "temperature", "c")
    if heights is None or temperatures is None:
        raise table.error(f"no height and temperature among {table.listed_headers()} (--column)")
    winds = _winds_ms(table)
    highest = find_quantity(table, "max_temperature", "c", "tmax")
    if highest_c is not None:
        highest = np.full(len(table), highest_c)
    if highest is None:
        raise table.error("give the day's --max-temperature, or a max_temperature column")
    layers = []
    for date, listed in _soundings(table).items():
        rows = np.array(listed)
        day_c = np.fmax.reduce(highest[rows])
        rows = rows[~np.isnan(heights[rows] + temperatures[rows])]
        rows = rows[np.unique(heights[rows], return_index=True)[1]]
        if len(rows) < 2 or np.isnan(day_c):
            table.note(f"left out {date or 'a sounding'}: it lacks levels or the day's maximum")
            continue
        if (heights[listed] < heights[rows[0]]).any():
            table.note(f"levels below {heights[rows[0]]:g} m have no temperature and are left out")
        layer = mixed_layer(heights[rows], temperatures[rows], winds[rows], float(day_c), date)
        if layer.above_sounding:
            table.note(f"{date or 'the day'} mixes above its sounding, whose top is given")
        layers.append(layer)
    if not layers:
        raise table.error("no sounding has two levels and the day's highest temperature")
    table.note("a sounding's lowest level is taken as the ground")
    return layers


def _winds_ms(table: Table) -> Floats:
    winds = find_quantity(table, "wind_speed", "ms", "sped")
    if winds is None and (knots := table.find("sknt")) is not None:
        winds = table.in_unit(table.measurements(knots), knots, "ms", "wind_speed", assume="knots")
    return np.full(len(table), np.nan) if winds is None else winds


def _soundings(table: Table) -> dict[str | None, list[int]]:
    if table.find("date", "time", "datetime", "timestamp", "year") is None:
        return {None: list(range(len(table)))}
    times = read_times(table, events=True)
    days: dict[str | None, list[int]] = defaultdict(list)
    for row in np.argsort(times.start, kind="stable").tolist():
        rows = days[datetime.fromtimestamp(times.start[row], times.zone).date().isoformat()]
        if not rows or times.start[row] - times.start[rows[0]] < 3 * HOUR_S:  # one balloon's flight
            rows.append(row)
    return days


def run_mixing_height(table: Table, highest_c: float | None) -> Results:
    layers = read_mixed_layers(table, highest_c)
    rows = [structs.astuple(layer)[:-1] for layer in layers]
    days = ResultTable("days", "By day", MixedLayer.__struct_fields__[:-1], rows)
    title = "Mixing height and ventilation rate"
    return Results(title, {"days": to_builtins(layers)}, [days], table.notes)
