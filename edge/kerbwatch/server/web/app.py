"""Puts the routes together."""

from collections.abc import Iterable
from importlib.metadata import version

from fastapi import APIRouter, FastAPI, Request
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import JSONResponse

from kerbwatch.core.errors import KerbwatchError
from kerbwatch.server.store.rollups import RollupsBehindError
from kerbwatch.server.web.access import protect
from kerbwatch.server.web.alert_routes import alert_routes
from kerbwatch.server.web.context import Edge
from kerbwatch.server.web.download_routes import download_routes
from kerbwatch.server.web.events import event_routes
from kerbwatch.server.web.health_routes import health_routes
from kerbwatch.server.web.metrics import metrics_routes
from kerbwatch.server.web.page import PageHeaders, mount_page
from kerbwatch.server.web.pattern_routes import pattern_routes
from kerbwatch.server.web.series_routes import series_routes
from kerbwatch.server.web.station_routes import station_routes

_ROUTES = (
    health_routes,
    station_routes,
    series_routes,
    pattern_routes,
    download_routes,
    event_routes,
    alert_routes,
    metrics_routes,
)


def _refuse(_: Request, error: Exception) -> JSONResponse:
    if isinstance(error, RollupsBehindError):
        return JSONResponse({"detail": str(error)}, 503, {"Retry-After": "5"})
    return JSONResponse({"detail": str(error)}, 422)


def create_app(edge: Edge, more_routers: Iterable[APIRouter] = ()) -> FastAPI:
    # FastAPI's own documentation pages load their scripts from the internet.
    app = FastAPI(title="Kerbwatch", version=version("kerbwatch"), docs_url=None, redoc_url=None)
    app.state.edge = edge
    for router in (*(routes(edge) for routes in _ROUTES), *more_routers):
        app.include_router(router)
    app.add_exception_handler(KerbwatchError, _refuse)
    app.add_middleware(GZipMiddleware, compresslevel=2)
    app.add_middleware(PageHeaders)
    protect(app, edge.config)
    mount_page(app)
    return app
