"""The route that gives the range on screen as CSV, in the columns of `kerbwatch export`."""

import tempfile
from collections.abc import Iterator
from typing import Literal
from urllib.parse import quote

from fastapi import APIRouter
from fastapi.responses import StreamingResponse

from kerbwatch.core.averaging import DAY_S, HOUR_S
from kerbwatch.core.config import Site
from kerbwatch.core.times import iso_time
from kerbwatch.server.export.rows import Kind, Request, Row, station_rows, summary_rows
from kerbwatch.server.export.table import write_table
from kerbwatch.server.store.reader import Period, Reader
from kerbwatch.server.web.context import Edge, Window, WindowOf, station_router

_PAGE_S = 30 * DAY_S
_CHUNK_CHARACTERS = 1 << 16


def _rows(reader: Reader, window: Window, request: Request, site: Site) -> Iterator[Row]:
    station, period = window.station, window.period
    if period.end - period.start < 2 * DAY_S:
        yield from station_rows(request, station, site, reader.intervals(station, period))
        return
    rollups = window.rollups(reader)
    for start in range(period.start, period.end, _PAGE_S):
        for hour in rollups.hours(Period(start, min(start + _PAGE_S, period.end))):
            for row in summary_rows(request, hour, site, HOUR_S):
                yield {"time": iso_time(hour.start), "station": station, **row}


def download_routes(edge: Edge) -> APIRouter:
    router = station_router()

    @router.get(
        "/{kind}.csv",
        response_class=StreamingResponse,
        responses={200: {"content": {"text/csv": {}}}},
    )
    def download(
        kind: Literal["readings", "traffic", "emissions"], window: WindowOf
    ) -> StreamingResponse:
        """A row a record for ranges of up to 24 h, and otherwise a row an hour."""
        request = Request(Kind(kind))
        # Written whole first, so that an error is an error and not half a file.
        spool = tempfile.TemporaryFile("w+", encoding="utf-8", newline="")  # noqa: SIM115
        try:
            with edge.reader() as reader:
                site = edge.config.site(window.station)
                write_table(spool, request, _rows(reader, window, request, site))
        except BaseException:
            spool.close()
            raise

        def chunks() -> Iterator[str]:
            with spool:
                spool.seek(0)
                while chunk := spool.read(_CHUNK_CHARACTERS):
                    yield chunk

        name = f"{window.station}-{kind}-{iso_time(window.period.end - 1)[:10]}.csv"
        disposition = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(name)}"}
        return StreamingResponse(chunks(), media_type="text/csv", headers=disposition)

    return router
