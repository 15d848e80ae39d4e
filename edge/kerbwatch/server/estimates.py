"""What the service asks of the child process that computes estimates, and what comes back."""

from typing import Any

from msgspec import Struct
from pydantic import BaseModel

from kerbwatch.core.config import Site

COMPARED_HOURS = 48
FITTED_DAYS = 30


class Job(Struct):
    data_dir: str
    station: str
    site: Site
    end: int  # of the station's last whole hour


class Comparison(BaseModel):
    """Hourly means. `modelled` is the road's part plus `background`."""

    channel: str
    label: str
    unit: str
    background: float
    time: list[str]
    measured: list[float | None]
    modelled: list[float | None]


class ContourMap(BaseModel):
    """What the road adds, as Plotly traces in metres east and north of the station."""

    time: str
    wind_ms: float
    wind_deg: float
    quantity: str
    stability: str
    calm: bool
    traces: list[dict[str, Any]]
    layout: dict[str, Any]


class TrafficShare(BaseModel):
    """From 0 to 1, with its 95 % interval. With any `doubts`, it is not to be relied on."""

    channel: str
    label: str
    value: float
    low: float
    high: float
    hours: int
    r2_unseen: float
    doubts: list[str]


class Estimates(BaseModel):
    """`notes` gives the assumptions, and why a part is missing."""

    comparisons: list[Comparison] = []
    map: ContourMap | None = None
    shares: list[TrafficShare] = []
    notes: list[str] = []
