"""A station's surroundings: the `[stations.NAME]` table of the configuration."""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from msgspec import Meta, Struct

from kerbwatch.core.week import DayName
from kerbwatch.models.traffic.rules import ClassLengths


class Site(Struct, frozen=True, forbid_unknown_fields=True):
    title: str = ""
    notes: str = ""
    retired: bool = False
    timezone: str = "UTC"
    latitude: Annotated[float, Meta(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Meta(ge=-180, le=180)] | None = None
    road_bearing_deg: Annotated[float, Meta(ge=0, le=360)] | None = None
    road_length_km: Annotated[float, Meta(gt=0, le=1000)] = 1.0
    road_width_m: Annotated[float, Meta(gt=0, le=100)] = 10.0
    road_side: Literal["left", "right"] = "right"
    kerb_distance_m: Annotated[float, Meta(ge=0, le=500)] = 2.0
    inlet_height_m: Annotated[float, Meta(gt=0, le=50)] = 3.0
    wind_height_m: Annotated[float, Meta(ge=1, le=100)] = 4.0
    roughness_m: Annotated[float, Meta(gt=0, le=2)] = 0.3
    rest_days: tuple[DayName, ...] = ("sat", "sun")
    speed_limit_kmh: Annotated[float, Meta(gt=0, le=200)] = 50.0
    factors: str = "emep-2019"
    standard: str = "eu-2008"
    fleet: dict[str, dict[str, float]] = {}
    class_lengths_m: ClassLengths = ClassLengths()

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f"unknown timezone {self.timezone!r}; use a name such as 'Asia/Tehran'"
            ) from None
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("give both latitude and longitude, or neither")
