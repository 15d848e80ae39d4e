"""The rows of the fleet view: which stations need attention, and why."""

import threading
import time
from collections.abc import Collection

from pydantic import BaseModel, Field

from kerbwatch.core.config import Config
from kerbwatch.core.quantities import CHANNELS
from kerbwatch.core.times import iso_time
from kerbwatch.models.intervals.model import Interval
from kerbwatch.models.traffic.classify import total_count
from kerbwatch.server.health import STATES, Health, State, fleet_health, visits
from kerbwatch.server.standing import Index, IndexCache
from kerbwatch.server.store.reader import Reader
from kerbwatch.server.web.alerts import AlertOut

_INDEX_BUDGET_S = 0.4


class FleetRow(BaseModel):
    station: str
    title: str
    configured: bool
    timezone: str
    latitude: float | None
    longitude: float | None
    state: State = Field(description="`waiting` until its first message arrives.")
    alerts: list[AlertOut] = Field(description="The open ones, critical first.")
    concerns: list[str] = Field(description="What else is amiss, though no alert is open for it.")
    visits: list[str] = Field(description="Which sensors need a technician, and why.")
    urgency: list[int] = Field(description="Stations are sorted by this, lowest first.")
    last_seen: str | None
    backlog: float | None
    index: Index | None
    index_pending: bool = Field(description="The index is still being worked out: ask again.")
    current: bool = Field(description="Whether its newest record describes the present.")
    now: dict[str, float] = Field(description="Main usable values of that record, if it does.")
    uncalibrated: list[str] = Field(description="Which of those, and of the index's channel.")


class FleetOut(BaseModel):
    time: str = Field(description="The edge's clock.")
    stations: list[FleetRow]


def _headlines(latest: Interval) -> dict[str, float]:
    values = latest.usable_values()
    found = {
        name: values[name]
        for prominence in ("row", "card")
        for name, about in CHANNELS.items()
        if about.prominence == prominence and name in values
    }
    if (traffic := latest.traffic) and traffic.counted_seconds:
        found["flow_per_hour"] = round(traffic.per_hour(total_count(traffic.tallies)) or 0)
    return found


class Fleet:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._indices = IndexCache()
        self._one_at_a_time = threading.Lock()  # many wall displays must not multiply the memory

    def rows(self, reader: Reader, only: Collection[str] | None) -> list[FleetRow]:
        """Worst first: by state, then unacknowledged alerts, then the index."""
        with self._one_at_a_time:
            deadline = time.monotonic() + _INDEX_BUDGET_S
            rows = [
                self._row(reader, health, latest, deadline)
                for health, latest in fleet_health(self._config, reader, time.time(), only)
            ]
        return sorted(rows, key=lambda row: (row.urgency, row.station))

    def _row(
        self, reader: Reader, health: Health, latest: Interval | None, deadline: float
    ) -> FleetRow:
        name, site, statistics = health.station, health.site, health.statistics
        concerns = [health.concern] if health.concern else []
        acknowledged = all(alert.acknowledged for alert in health.alerts)
        index, settled = self._indices.get(reader, name, site, statistics.records, deadline)
        values = _headlines(latest) if latest and health.is_current else {}
        shown = {*values, *([index.channel] if index else [])} - {"flow_per_hour"}
        return FleetRow(
            station=name,
            title=site.title,
            configured=name in self._config.stations,
            timezone=site.timezone,
            latitude=site.latitude,
            longitude=site.longitude,
            state=health.state,
            alerts=[AlertOut(**alert.document()) for alert in health.alerts],
            concerns=[
                each.describe(health) for each in concerns if not health.has_alert(each.name)
            ],
            visits=visits(reader, health, latest),
            urgency=[STATES.index(health.state), int(acknowledged), -index.aqi if index else 1],
            last_seen=None if statistics.last_seen is None else iso_time(statistics.last_seen),
            backlog=statistics.reported("backlog"),
            index=index,
            index_pending=not settled,
            current=health.is_current,
            now=values,
            uncalibrated=sorted(shown - latest.calibrations().keys()) if latest else [],
        )
