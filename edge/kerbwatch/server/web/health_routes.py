"""`/healthz`."""

from typing import Literal

from fastapi import APIRouter, Response
from pydantic import BaseModel

from kerbwatch.server.store.forwarding import refused_count
from kerbwatch.server.web.context import Edge


class Forwarding(BaseModel):
    waiting: int
    refused: int


class Health(BaseModel):
    status: Literal["ok", "degraded", "failing"]
    problems: dict[str, str]
    forwarding: Forwarding | None = None


def health_routes(edge: Edge) -> APIRouter:
    router = APIRouter()

    @router.get("/healthz", response_model_exclude_none=True, responses={503: {"model": Health}})
    def health(response: Response) -> Health:
        """503 while records cannot be taken in. A store that is down only delays forwarding."""
        problems = {problem.part: problem.text for problem in edge.problems if problem.text}
        failing = not problems.keys().isdisjoint({"broker", "database"})
        response.status_code = 503 if failing else 200
        report = Health(
            status="failing" if failing else "degraded" if problems else "ok", problems=problems
        )
        if edge.forwarder:
            sent_id = edge.forwarder.sent_id
            with edge.reader() as reader:
                waiting = reader.last_id() - sent_id
                report.forwarding = Forwarding(waiting=waiting, refused=refused_count(reader.db))
        return report

    return router
