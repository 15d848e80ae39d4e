"""Takes a station's outdated points out of the time-series store.

Writing over them is not enough. InfluxDB keeps fields that the new point lacks, and
VictoriaMetrics may keep the old value.
"""

import json
import logging
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import urllib3

from kerbwatch.core.config import InfluxSettings
from kerbwatch.core.times import iso_time
from kerbwatch.server.influx.points import MEASUREMENTS
from kerbwatch.server.influx.sender import TIMEOUT_S, StoreUnavailableError, authorization
from kerbwatch.server.store.reader import Period

logger = logging.getLogger(__name__)

_SLOW_ANSWER_S = 120
_VICTORIA_BUFFERS_S = 6
_NO_SUCH_API = (404, 405, 501)


class Eraser:
    def __init__(self, settings: InfluxSettings) -> None:
        self._settings = settings
        self._url = settings.url.rstrip("/")
        self._headers = authorization(settings)

    def erase(self, station: str, period: Period, spool: Path) -> Period:
        """Returns the period that has to be sent again, which may be the longer."""
        timeout = urllib3.Timeout(connect=TIMEOUT_S, read=_SLOW_ANSWER_S)
        try:
            with urllib3.PoolManager(
                ca_certs=self._settings.ca_file, timeout=timeout, retries=False
            ) as self._pool:
                if self._is_victoria():
                    self._erase_victoria(station, period.start, spool)
                    return Period(period.start)
                if self._settings.database:
                    self._erase_influx_1(station, period)
                else:
                    self._erase_influx_2(station, period)
                return period
        except urllib3.exceptions.HTTPError as error:
            cause = error.__cause__ or error
            raise StoreUnavailableError(f"cannot reach {self._url}: {cause}") from None

    def _ask(self, method: str, path: str, query: Mapping[str, object], **options: Any) -> Any:
        url = f"{self._url}{path}?{urlencode(query)}"
        return self._pool.request(method, url, headers=self._headers, **options)

    def _refused(self, answer: Any) -> StoreUnavailableError:
        reason = " ".join(answer.data.decode(errors="replace").split())[:300]
        return StoreUnavailableError(
            f"{self._url} answered {answer.status} {reason}; to replace reprocessed points, the"
            " edge must be allowed to delete"
        )

    def _demand(self, method: str, path: str, query: Mapping[str, object], **options: Any) -> Any:
        answer = self._ask(method, path, query, **options)
        if answer.status >= 300:
            raise self._refused(answer)
        return answer

    def _is_victoria(self) -> bool:
        answer = self._ask("GET", "/api/v1/query", {"query": "1"})
        if answer.status in (429, 502, 503, 504):
            raise self._refused(answer)
        return answer.status == 200 and b'"resultType"' in answer.data

    def _erase_victoria(self, station: str, start: int, spool: Path) -> None:
        """It deletes only whole series, so what lies before `start` is saved and put back.

        `spool` outlives this call: the edge may no longer have the records behind those points.
        """
        name = json.dumps(station, ensure_ascii=False)
        match = {"match[]": f'{{__name__=~"({"|".join(MEASUREMENTS)})_.+",station={name}}}'}
        if spool.exists():  # an earlier try may have ended between deleting and putting back
            self._put_back(spool)
        # What it still buffers would be neither exported nor deleted.
        if self._ask("GET", "/internal/force_flush", {}).status != 200:
            time.sleep(_VICTORIA_BUFFERS_S)
        before = match | {"start": "0", "end": f"{start - 1}.999"}
        answer = self._demand("GET", "/api/v1/export/native", before, preload_content=False)
        partial = spool.with_suffix(".part")
        with partial.open("wb") as file:
            file.writelines(answer.stream())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(spool)
        self._demand("POST", "/api/v1/admin/tsdb/delete_series", match)
        self._put_back(spool)

    def _put_back(self, spool: Path) -> None:
        with spool.open("rb") as file:
            self._demand("POST", "/api/v1/import/native", {}, body=file)

    def _erase_influx_1(self, station: str, period: Period) -> None:
        name = station.replace("'", r"\'")  # a station's name holds no backslash
        statement = (
            f"DELETE FROM {', '.join(MEASUREMENTS)} WHERE station = '{name}'"
            f" AND time >= {period.start}s AND time < {period.end}s"
        )
        answer = self._ask("POST", "/query", {"db": self._settings.database, "q": statement})
        if answer.status in _NO_SUCH_API:
            self._cannot_delete()
        elif answer.status >= 300 or b'"error"' in answer.data:
            raise self._refused(answer)

    def _erase_influx_2(self, station: str, period: Period) -> None:
        target = {"org": self._settings.org, "bucket": self._settings.bucket}
        name = json.dumps(station, ensure_ascii=False)
        for measurement in MEASUREMENTS:
            request = {
                "start": iso_time(period.start),
                "stop": iso_time(period.end - 1).replace("Z", ".999Z"),  # it is included
                "predicate": f'_measurement="{measurement}" AND station={name}',
            }
            answer = self._ask("POST", "/api/v2/delete", target, json=request)
            if answer.status in _NO_SUCH_API:
                self._cannot_delete()
                return
            if answer.status >= 300:
                raise self._refused(answer)

    def _cannot_delete(self) -> None:
        logger.warning("%s cannot delete, so reprocessed points are only written over", self._url)
