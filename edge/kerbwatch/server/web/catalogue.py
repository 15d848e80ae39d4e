"""The route from which the page learns its labels, units and vehicle classes."""

from functools import lru_cache

from fastapi import APIRouter
from pydantic import BaseModel, Field

from kerbwatch.core.averaging import MIN_DATA_CAPTURE, Averaging
from kerbwatch.core.quantities import CHANNELS, QUANTITIES, Kind, Prominence, Quantity, channel
from kerbwatch.core.units import symbol
from kerbwatch.core.vehicles import VEHICLE_CLASSES
from kerbwatch.models.traffic.classify import STATES
from kerbwatch.server.web.context import Edge


class ChannelName(BaseModel):
    label: str
    unit: str
    averaging: Averaging = "mean"


class ChannelEntry(ChannelName):
    short_label: str
    kind: Kind
    prominence: Prominence = Field(description="The most crowded place of the page that shows it.")
    speed_channel: str | None = Field(description="For a direction, the speed that goes with it.")


class Catalogue(BaseModel):
    channels: dict[str, ChannelEntry]
    traffic: dict[str, ChannelName] = Field(description="What is made of counts, like a channel.")
    labels: dict[str, str] = Field(description="By quantity, as emissions and limits name them.")
    vehicle_classes: dict[str, str] = Field(description="Their labels, in the order of stacking.")
    traffic_states: list[str] = Field(description="From the freest.")
    min_data_capture: float = Field(description="The share of a span that its mean must cover.")


@lru_cache(maxsize=1024)
def channel_name(name: str) -> ChannelName:
    about = channel(name)
    return ChannelName(label=about.label, unit=symbol(about.unit), averaging=about.averaging)


def _entry(name: str, about: Quantity) -> ChannelEntry:
    return ChannelEntry(
        **dict(channel_name(name)),
        short_label=about.short_label or about.label,
        kind=about.kind,
        prominence=about.prominence,
        speed_channel=about.speed_channel,
    )


def catalogue_routes(_: Edge) -> APIRouter:
    router = APIRouter()

    @router.get("/api/catalogue")
    def catalogue() -> Catalogue:
        """The quantities and vehicle classes that the edge knows, with their labels and units."""
        stacked = sorted(VEHICLE_CLASSES.values(), key=lambda each: each.layer)
        return Catalogue(
            channels={name: _entry(name, about) for name, about in CHANNELS.items()},
            traffic={
                "flow_per_hour": ChannelName(label="Traffic", unit="veh/h"),
                "speed_kmh": ChannelName(label="Speed", unit="km/h"),
            },
            labels={name: about.label for name, about in QUANTITIES.items()},
            vehicle_classes={each.name: each.label for each in stacked},
            traffic_states=list(STATES),
            min_data_capture=MIN_DATA_CAPTURE,
        )

    return router
