"""The default scenario: stations beside a city street, at any date and for any length of time."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from itertools import count, islice
from zoneinfo import ZoneInfo

from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.vehicles import Label
from kerbwatch.files.tables import read_table
from kerbwatch.studies.data import study_file
from kerbwatch_sim.scenarios.street_air import CHANNELS, kerbside_air
from kerbwatch_sim.world import Frame, Pass, World

_MAX_STATIONS = 1000
_ZONE = "Asia/Ulaanbaatar"
_LINK_KM = 0.55
_NAMES = ("avenue", "market", "school", "bridge", "depot", "hospital", "park", "stadium")
# For each class in the study: label, range of lengths in m, and share of the class.
_VEHICLES: dict[str, tuple[tuple[Label, float, float, float], ...]] = {
    "small_car": (("car", 3.6, 4.7, 1),),
    "large_car": (("car", 4.6, 5.3, 1),),
    "trolleybus": (("bus", 11.5, 12.0, 1),),
    "bus": (("bus", 10.0, 12.0, 1),),
    "small_truck": (("truck", 5.6, 7.4, 1),),
    "large_truck": (("truck", 8.2, 11.5, 0.7), ("truck", 13.0, 17.0, 0.3)),
    "other": (("motorcycle", 1.9, 2.3, 1),),
}


def street_worlds(stations: int, start: int, minutes: int | None) -> tuple[list[World], list[str]]:
    """`minutes` frames from `start`, or frames without end if it is None."""
    if not 1 <= stations <= _MAX_STATIONS:
        raise KerbwatchError(f"the street has 1 to {_MAX_STATIONS} stations, not {stations}")
    worlds = []
    for index in range(stations):
        lap, place = divmod(index, len(_NAMES))
        name = f"{_NAMES[place]}-{lap + 1}"
        bearing_deg = (80 + 55 * index) % 180
        # A sunflower's spiral spreads any number of sites evenly.
        radius_deg, angle = 0.008 * math.sqrt(index), 2.4 * index
        site = {
            "timezone": _ZONE,
            "latitude": round(47.918 + radius_deg * math.sin(angle), 5),
            "longitude": round(106.917 + 1.5 * radius_deg * math.cos(angle), 5),
            "road_bearing_deg": bearing_deg,
            "speed_limit_kmh": 50,
            "road_length_km": _LINK_KM,
            "factors": "emep-2019",
        }
        worlds.append(World(name, _Frames(name, bearing_deg, start, minutes), CHANNELS, site=site))
    return worlds, [
        "traffic follows one Ulaanbaatar street's hourly counts and speeds (Batjargal, 2018); "
        "the sites, air, noise and weather are made up"
    ]


@dataclass(frozen=True)
class _Frames:
    """A station's frames, each of which depends only on the station's name and the minute."""

    station: str
    bearing_deg: float
    start: int
    minutes: int | None

    def __iter__(self) -> Iterator[Frame]:
        return islice(self._without_end(), self.minutes)

    def _without_end(self) -> Iterator[Frame]:
        first_hour = self.start // HOUR_S * HOUR_S
        before = _hour_of_traffic(self.station, first_hour - HOUR_S)
        for hour in count(first_hour, HOUR_S):
            traffic = before + _hour_of_traffic(self.station, hour)
            for minute in range(max(0, self.start - hour) // 60, 60):
                start = hour + 60 * minute
                local = datetime.fromtimestamp(start, ZoneInfo(_ZONE))
                air = kerbside_air(self.station, local, self.bearing_deg, traffic[: 61 + minute])
                yield Frame(start, 60, air, traffic[60 + minute])
            before = traffic[60:]


@cache
def _study_hours() -> dict[str, list[float]]:
    table = read_table(study_file("ulaanbaatar-r1.1-hourly.csv"))
    return {name: table.numbers(name).tolist() for name in ("speed_kmh", *_VEHICLES)}


def _hour_of_traffic(station: str, start: int) -> list[tuple[Pass, ...]]:
    """The passes in each minute of an hour, which holds exactly the study's vehicles."""
    chance = random.Random(f"{station} {start}")
    hour = datetime.fromtimestamp(start, ZoneInfo(_ZONE)).hour
    study = _study_hours()
    inbound_share = 0.5 + 0.12 * math.sin(2 * math.pi * (hour - 2) / 24)
    minutes: list[list[Pass]] = [[] for _ in range(60)]
    for study_class, kinds in _VEHICLES.items():
        shares = [kind[3] for kind in kinds]
        vehicles = chance.choices(kinds, shares, k=int(study[study_class][hour]))
        for label, shortest_m, longest_m, _ in vehicles:
            minute, tenths = divmod(chance.randrange(36_000), 600)
            minutes[minute].append(
                Pass(
                    offset_s=tenths / 10,
                    direction=int(chance.random() > inbound_share),
                    label=label,
                    speed_kmh=round(study["speed_kmh"][hour] * chance.triangular(0.65, 1.35), 1),
                    length_m=round(chance.uniform(shortest_m, longest_m), 1),
                )
            )
    return [tuple(sorted(passes)) for passes in minutes]
