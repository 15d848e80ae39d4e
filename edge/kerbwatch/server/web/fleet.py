"""Which stations need attention, and why."""

import threading
import time
from collections.abc import Collection, Sequence
from typing import Literal, get_args

from pydantic import BaseModel, Field

from kerbwatch.core.config import Config, Site
from kerbwatch.core.quantities import channel
from kerbwatch.core.times import iso_time
from kerbwatch.models.intervals.model import Interval
from kerbwatch.models.traffic.classify import total_count
from kerbwatch.server.store.alerts import Alert, open_alerts
from kerbwatch.server.store.calibrations import sensor_states
from kerbwatch.server.store.reader import Reader
from kerbwatch.server.store.stations import StationStatistics
from kerbwatch.server.web.alert_routes import AlertOut
from kerbwatch.server.web.standing import Index, Indices
from kerbwatch.server.web.stations import all_accounts

State = Literal["critical", "warning", "waiting", "ok", "retired"]
_WORST_FIRST = get_args(State)
_HEADLINES = ("no2_ppb", "pm25_ugm3", "co_ppb", "laeq_db")
_INDEX_BUDGET_S = 0.4
_LATE_RECORDS = 5
_LATE_S = 900
_BACKLOG_RECORDS = 15


class FleetRow(BaseModel):
    station: str
    title: str
    configured: bool
    timezone: str
    latitude: float | None
    longitude: float | None
    state: State = Field(description="`waiting` until it first speaks.")
    alerts: list[AlertOut] = Field(description="The open ones, critical first.")
    concerns: list[str] = Field(description="What else is amiss, though no alert is open for it.")
    visits: list[str] = Field(description="Which sensors need a technician, and why.")
    last_seen: str | None
    backlog: float | None
    index: Index | None
    index_pending: bool = Field(description="The index is still being worked out: ask again.")
    now: dict[str, float] = Field(description="Main usable values of the newest record, if fresh.")
    uncalibrated: list[str] = Field(description="Which of those, and of the index's channel.")


def _is_fresh(latest: Interval | None, now: float) -> bool:
    if latest is None:
        return False
    return now - (latest.start or 0) < max(_LATE_S, _LATE_RECORDS * latest.record.seconds)


def _concerns(account: StationStatistics, latest: Interval | None, now: float) -> list[str]:
    backlog = account.reported("backlog") or 0
    if account.last_seen is None:
        return []
    if account.reported("online") == 0:
        return ["Offline"]
    if backlog > _BACKLOG_RECORDS:
        return [f"Catching up: {backlog:,.0f} records to send"]
    if latest is None:
        return ["Its records have no valid time"] if account.undated else []
    if (latest.start or 0) > now + _LATE_S:
        return ["Its clock is ahead"]
    if not _is_fresh(latest, now):
        return [f"No record newer than {iso_time(latest.start or 0)}"]
    return []


def _visits(reader: Reader, latest: Interval, now: float) -> list[str]:
    labels: dict[str, list[str]] = {}
    for state in sensor_states(reader.db, latest, int(now)):
        for reason in state.visit:
            labels.setdefault(reason.text, []).append(channel(state.channel).label)
    return [f"{', '.join(names)}: {why[0].lower()}{why[1:]}" for why, names in labels.items()]


def _state(site: Site, account: StationStatistics, alerts: Sequence[Alert], amiss: bool) -> State:
    if site.retired:
        return "retired"
    if any(alert.severity == "critical" for alert in alerts):
        return "critical"
    if alerts or amiss:
        return "warning"
    return "waiting" if account.last_seen is None else "ok"


def _headlines(latest: Interval) -> dict[str, float]:
    values = latest.usable_values()
    found = {name: values[name] for name in _HEADLINES if name in values}
    if (traffic := latest.traffic) and traffic.counted_seconds:
        found["flow_per_hour"] = round(traffic.per_hour(total_count(traffic.tallies)) or 0)
    return found


def _urgency(row: FleetRow) -> tuple[int, bool, int, str]:
    seen_to = all(alert.acknowledged for alert in row.alerts)
    return (
        _WORST_FIRST.index(row.state),
        seen_to,
        -(row.index.aqi if row.index else -1),
        row.station,
    )


class Fleet:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._indices = Indices()
        self._one_at_a_time = threading.Lock()  # many walls must not multiply the memory

    def rows(self, reader: Reader, only: Collection[str] | None) -> list[FleetRow]:
        """Worst first: by state, then unacknowledged alerts, then the index."""
        with self._one_at_a_time:
            alerts: dict[str, list[Alert]] = {}
            for alert in sorted(open_alerts(reader.db), key=lambda a: a.severity != "critical"):
                alerts.setdefault(alert.station, []).append(alert)
            deadline = time.monotonic() + _INDEX_BUDGET_S
            rows = [
                self._row(reader, account, alerts.get(name, []), deadline)
                for name, account in all_accounts(self._config, reader).items()
                if only is None or name in only
            ]
        return sorted(rows, key=_urgency)

    def _row(
        self, reader: Reader, account: StationStatistics, alerts: list[Alert], deadline: float
    ) -> FleetRow:
        name, now = account.name, time.time()
        site, latest = self._config.site(name), reader.latest(name)
        silent = any(alert.kind == "silent" for alert in alerts)
        concerns = [] if silent or site.retired else _concerns(account, latest, now)
        index, settled = self._indices.get(reader, name, site, account.records, deadline)
        values = _headlines(latest) if latest and _is_fresh(latest, now) and not silent else {}
        shown = {*values, *([index.channel] if index else [])} - {"flow_per_hour"}
        return FleetRow(
            station=name,
            title=site.title,
            configured=name in self._config.stations,
            timezone=site.timezone,
            latitude=site.latitude,
            longitude=site.longitude,
            state=_state(site, account, alerts, bool(concerns)),
            alerts=[AlertOut(**alert.document()) for alert in alerts],
            concerns=concerns,
            visits=_visits(reader, latest, now) if latest and not site.retired else [],
            last_seen=None if account.last_seen is None else iso_time(account.last_seen),
            backlog=account.reported("backlog"),
            index=index,
            index_pending=not settled,
            now=values,
            uncalibrated=sorted(shown - latest.calibrations().keys()) if latest else [],
        )
