"""Server-sent events that say which stations have news. The page then asks for what it shows."""

import asyncio
import json
import time
from collections.abc import AsyncIterator

from fastapi import APIRouter, HTTPException
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from kerbwatch.server.store.alerts import last_event_id
from kerbwatch.server.store.stations import station_fingerprints
from kerbwatch.server.web.context import Edge, Refusal

MAX_CLIENTS = 100
_LOOK_EVERY_S = 0.15
_HEARTBEAT_S = 10


class _Changes:
    """Shared by all clients. Each keeps only a revision, so a slow one queues nothing up."""

    def __init__(self, edge: Edge) -> None:
        self._edge = edge
        self._lock = asyncio.Lock()
        self._looked_at = 0.0
        self._fingerprints: dict[str | None, int] = {}
        self._changed_in: dict[str | None, int] = {}  # None stands for the alerts
        self.revision = 0
        self.clients = 0

    def _read(self) -> dict[str | None, int]:
        with self._edge.reader() as reader:
            return {None: last_event_id(reader.db)} | station_fingerprints(reader.db)

    async def look(self) -> None:
        async with self._lock:
            if time.monotonic() - self._looked_at < _LOOK_EVERY_S:
                return
            self._looked_at = time.monotonic()
            found = await asyncio.to_thread(self._read)
            if found != self._fingerprints:
                self.revision += 1
                for name, _ in found.items() - self._fingerprints.items():
                    self._changed_in[name] = self.revision
                self._fingerprints = found

    async def events(self) -> AsyncIterator[str]:
        await self.look()
        told, told_at = self.revision, time.monotonic()
        yield "retry: 2000\n\n"
        while not self._edge.stopping.is_set():
            await asyncio.sleep(_LOOK_EVERY_S)
            await self.look()
            if told != self.revision or time.monotonic() - told_at > _HEARTBEAT_S:
                changed = [name for name, revision in self._changed_in.items() if revision > told]
                told, told_at = self.revision, time.monotonic()
                news = {"stations": [name for name in changed if name], "alerts": None in changed}
                yield f"data: {json.dumps(news)}\n\n"


class _Stream(StreamingResponse):
    def __init__(self, changes: _Changes) -> None:
        headers = {"X-Accel-Buffering": "no"}  # or nginx holds events back
        super().__init__(changes.events(), headers=headers, media_type="text/event-stream")
        self._changes = changes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._changes.clients >= MAX_CLIENTS:
            detail = f"{MAX_CLIENTS} clients are listening already"
            raise HTTPException(503, detail, {"Retry-After": "30"})
        self._changes.clients += 1
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._changes.clients -= 1


def event_routes(edge: Edge) -> APIRouter:
    router = APIRouter()
    changes = _Changes(edge)

    @router.get(
        "/api/events",
        response_class=StreamingResponse,
        responses={200: {"content": {"text/event-stream": {}}}, 503: {"model": Refusal}},
    )
    async def events() -> StreamingResponse:
        """`{"stations": [names], "alerts": bool}` on every change, and at least every 10 s."""
        return _Stream(changes)

    return router
