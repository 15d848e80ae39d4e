"""Made-up weather, and air and noise that follow it and the traffic. Plausible, not validated."""

import math
import random
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache

from kerbwatch.core.averaging import HOUR_S
from kerbwatch_sim.world import Pass

CHANNELS = (
    "co_ppb",
    "voc_ppb",
    "no2_ppb",
    "h2s_ppb",
    "o3_ppb",
    "pm1_ugm3",
    "pm25_ugm3",
    "pm10_ugm3",
    "laeq_db",
    "la90_db",
    "temperature_c",
    "humidity_percent",
    "pressure_hpa",
    "wind_ms",
    "wind_deg",
)
_LINGER_MINUTES = 8
_HEAVY_IN_CARS = 6  # a bus or lorry counts as this many cars, in fumes and in sound
_HEARD_IN_LULLS = 0.12  # of the traffic's mean sound energy


def kerbside_air(
    station: str, local: datetime, road_bearing_deg: float, traffic: Sequence[Sequence[Pass]]
) -> dict[str, float]:
    """One minute's values. `traffic` holds the passes of each minute up to and including it."""
    time_s = local.timestamp()
    hour = local.hour + local.minute / 60
    sun = max(0.0, math.sin(math.pi * (hour - 7) / 12))
    weather = _weather(station, local, hour, sun)

    # The station stands to the right of the road: wind from the left brings it the fumes.
    across = -math.sin(math.radians(weather["wind_deg"] - road_bearing_deg))
    dilution = (weather["wind_ms"] + 1.2) * (1 + 0.4 * sun)
    puff = 1 + 0.2 * _wander(f"{station} puff", time_s, 180)
    fumes = _recent_exhaust(traffic) * (1 + 0.55 * across) * puff / dilution
    heating = max(0.0, 15 - weather["temperature_c"]) / dilution
    no2_ppb = 7 + 0.6 * heating + 70 * fumes / (fumes + 10)
    pm25_ugm3 = 6 + 3 * heating + 1.6 * fumes
    air = {
        "co_ppb": 180 + 25 * heating + 130 * fumes,
        "voc_ppb": 40 + 3 * heating + 24 * fumes,
        "no2_ppb": no2_ppb,
        "h2s_ppb": 0.4 + 0.08 * fumes,
        "o3_ppb": (26 + 24 * sun) * math.exp(-no2_ppb / 55),  # exhaust uses ozone up
        "pm1_ugm3": 0.75 * pm25_ugm3,
        "pm25_ugm3": pm25_ugm3,
        "pm10_ugm3": 1.3 * pm25_ugm3 + 2 * weather["wind_ms"] + 0.5 * len(traffic[-1]),
        "laeq_db": _noise_db(traffic[-1], 1),
        "la90_db": _noise_db(traffic[-1], _HEARD_IN_LULLS),
    }
    return {name: round(value, 2) for name, value in (air | weather).items()}


def _weather(station: str, local: datetime, hour: float, sun: float) -> dict[str, float]:
    """One sky for all stations, milder than Ulaanbaatar's so that the cells stay in range."""
    time_s = local.timestamp()
    season = -math.cos(2 * math.pi * (local.timetuple().tm_yday - 15) / 365)
    daily = math.cos(2 * math.pi * (hour - 15) / 24)
    front = _wander("front", time_s, 40 * HOUR_S)
    breeze = 2 + 1.3 * _wander("breeze", time_s, 7 * HOUR_S) + 1.2 * sun
    veer = 150 * _wander("veer", time_s, 11 * HOUR_S) + 20 * _wander(f"{station} eddy", time_s, 240)
    shelter_c = 0.5 * _wander(f"{station} shade", time_s, HOUR_S)
    return {
        "temperature_c": 9 + 12 * season + 5 * daily + 3 * front + shelter_c,
        "humidity_percent": 52 - 16 * daily + 12 * _wander("damp", time_s, 17 * HOUR_S),
        "pressure_hpa": 866 - 7 * front,  # the city lies at 1,300 m
        "wind_ms": breeze * (1 + 0.25 * _wander(f"{station} gust", time_s, 150)),
        "wind_deg": round(300 + veer) % 360,
    }


def _wander(name: str, time_s: float, period_s: float) -> float:
    """A smooth random curve between −1 and 1 that depends only on its name and the time."""
    knot, part = divmod(time_s / period_s, 1)
    eased = part * part * (3 - 2 * part)
    return _knot(name, int(knot)) * (1 - eased) + _knot(name, int(knot) + 1) * eased


@lru_cache(maxsize=1024)
def _knot(name: str, index: int) -> float:
    return random.Random(f"{name} {index}").uniform(-1, 1)


def _in_cars(vehicle: Pass) -> float:
    return _HEAVY_IN_CARS if (vehicle.length_m or 0) >= 8 else 1


def _recent_exhaust(traffic: Sequence[Sequence[Pass]]) -> float:
    """Cars a minute, weighted to the last minutes. Slow traffic emits more for each metre."""
    weights = [0.6**age for age in range(_LINGER_MINUTES)]
    exhaust = sum(
        weight * _in_cars(vehicle) * math.sqrt(30 / (vehicle.speed_kmh or 30))
        for weight, passes in zip(weights, reversed(traffic), strict=False)
        for vehicle in passes
    )
    return exhaust / sum(weights)


def _noise_db(passes: Sequence[Pass], share: float) -> float:
    """The city's hum, plus that share of each pass's sound exposure spread over the minute."""
    energy = 10 ** (48 / 10)
    for vehicle in passes:
        exposure_db = 74 + 8 * math.log10(max(vehicle.speed_kmh or 0, 20) / 30)
        energy += share * _in_cars(vehicle) * 10 ** (exposure_db / 10) / 60
    return 10 * math.log10(energy)
