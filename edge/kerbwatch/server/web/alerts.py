"""The routes that list alerts, and take acknowledgements."""

import time
from typing import Annotated, Literal

from fastapi import APIRouter, HTTPException, Path, Query, Request
from pydantic import BaseModel

from kerbwatch.server.store.alerts import acknowledge_alert, open_alerts, recent_alerts
from kerbwatch.server.store.database import transaction
from kerbwatch.server.web.access import user_of
from kerbwatch.server.web.context import Edge


class AlertOut(BaseModel):
    """`station` is null for the edge's own alerts. Times are ISO 8601, UTC."""

    id: int
    station: str | None
    kind: str
    subject: str
    severity: Literal["warning", "critical"]
    message: str
    raised: str
    cleared: str | None
    acknowledged: str | None
    acknowledged_by: str | None


def alert_routes(edge: Edge) -> APIRouter:
    router = APIRouter(prefix="/api/alerts")

    @router.get("")
    def alerts(
        station: str | None = None,
        cleared: Annotated[bool, Query(description="Include alerts that have cleared.")] = False,
        limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    ) -> list[AlertOut]:
        """Open alerts, the newest first."""
        with edge.reader() as reader:
            found = recent_alerts(reader.db, station, limit) if cleared else open_alerts(reader.db)
        chosen = [alert for alert in found if station in (None, alert.station)]
        return [AlertOut(**alert.document()) for alert in chosen[:limit]]

    @router.post("/{alert_id}/acknowledge")
    def acknowledge(alert_id: Annotated[int, Path(ge=1, lt=2**63)], request: Request) -> AlertOut:
        """Says that someone is on it. The alert stays open until its cause has gone."""
        with edge.reader() as reader, transaction(reader.db):
            alert = acknowledge_alert(reader.db, alert_id, user_of(request), int(time.time()))
        if alert is None:
            raise HTTPException(404, f"there is no alert {alert_id}")
        return AlertOut(**alert.document())

    return router
