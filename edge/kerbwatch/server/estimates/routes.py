"""The route behind the station page's estimates."""

from zoneinfo import ZoneInfo

from fastapi import APIRouter
from pydantic import BaseModel

from kerbwatch.core.averaging import hour_start
from kerbwatch.server.estimates.job import Estimates, Job
from kerbwatch.server.estimates.runner import Runner
from kerbwatch.server.web.context import Edge
from kerbwatch.server.web.queries import StationName, station_router


class EstimatesOut(BaseModel):
    """While `working`, `estimates` are the previous ones or null: ask again in a few seconds."""

    working: bool
    estimates: Estimates | None


def estimate_routes(edge: Edge) -> APIRouter:
    router = station_router()
    runner = Runner(edge.stopping)

    @router.get("/estimates")
    def estimates(station: StationName) -> EstimatesOut:
        """Modelled concentrations, the last hour's map and traffic's share. Not measurements."""
        with edge.reader() as reader:
            latest = reader.latest(station)
        if latest is None:
            return EstimatesOut(working=False, estimates=None)
        site = edge.config.site(station)
        reached = (latest.start or 0) + latest.record.seconds
        end = hour_start(reached, ZoneInfo(site.timezone))
        found, working = runner.ask(Job(edge.config.data_dir, station, site, end))
        return EstimatesOut(working=working, estimates=found)

    return router
