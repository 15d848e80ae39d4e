"""Talks to the time-series store: writes points, deletes them, and notices a restart."""

import base64
import http.client
import json
import logging
import os
import ssl
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

import urllib3
from influxdb_client import InfluxDBClient
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError

from kerbwatch.core.config import InfluxSettings
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.times import iso_time
from kerbwatch.models.intervals.model import Interval
from kerbwatch.server.influx.points import MEASUREMENTS, interval_lines
from kerbwatch.server.store.reader import Period

logger = logging.getLogger(__name__)

BATCH_RECORDS = 1000
_TIMEOUT_S = 15
_SLOW_ANSWER_S = 120
_VICTORIA_BUFFERS_S = 6
_NO_SUCH_API = (404, 405, 501)
_ADVICE = {
    400: "check org and bucket, or database, in [influx]",
    401: "check token, or username and password, in [influx]",
    403: "check token, or username and password, in [influx]",
    404: "check org and bucket in [influx]; InfluxDB 1.x needs database, and that must exist",
}


class StoreUnavailableError(KerbwatchError):
    """The time-series store takes nothing for now. The records stay in the database."""

    def __init__(self, message: str, retry_after_s: int | None = None) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


def _authorization(settings: InfluxSettings) -> dict[str, str]:
    if settings.username:
        pair = f"{settings.username}:{settings.password or ''}".encode()
        return {"Authorization": "Basic " + base64.b64encode(pair).decode()}
    return {"Authorization": f"Token {settings.token}"} if settings.token else {}


class Sender:
    """Writes intervals, and acts on each kind of answer."""

    def __init__(self, settings: InfluxSettings) -> None:
        self._url = settings.url.rstrip("/")
        self._client = InfluxDBClient(
            self._url, token=settings.token, timeout=_TIMEOUT_S * 1000, ssl_ca_cert=settings.ca_file
        )
        self._headers = {"Content-Type": "text/plain; charset=utf-8"} | _authorization(settings)
        if settings.database:
            self._path = "/write"
            target = {"db": settings.database, "rp": settings.retention_policy}
        else:
            self._path = "/api/v2/write"
            target = {"org": settings.org, "bucket": settings.bucket}
        self._query = [(key, value) for key, value in target.items() if value]
        self.destination = " ".join([self._url, *(f"{key}={value}" for key, value in self._query)])

    def close(self) -> None:
        self._client.close()

    def send(self, intervals: Iterable[Interval]) -> dict[int, str]:
        """Returns, by record id, why the time-series store refused any of them."""
        return self.send_lines({each.id: interval_lines(each) for each in intervals})

    def send_lines(self, lines: Mapping[int, bytes]) -> dict[int, str]:
        batch = [each for each in lines.items() if each[1]]
        refusals = self._send(batch) if batch else {}
        if refusals:
            reason = next(iter(refusals.values()))
            logger.warning("%s refused points of %d records: %s", self._url, len(refusals), reason)
        return refusals

    def _send(self, batch: list[tuple[int, bytes]], probed: bool = False) -> dict[int, str]:
        refusal = self._post(b"".join(lines for _, lines in batch))
        if refusal is None:
            return {}
        status, reason = refusal
        if status == 400 and not probed:
            self.probe()
        # After 422 the good points are stored and halves would fare no better. After 400 or 413 the
        # good ones may not be, so halves are sent until the culprits stand alone.
        if status == 422 or len(batch) == 1:
            return {record_id: f"{status} {reason}" for record_id, _ in batch}
        middle, probed = len(batch) // 2, probed or status == 400
        return self._send(batch[:middle], probed) | self._send(batch[middle:], probed)

    def probe(self) -> None:
        """400 means a bad line or a bad setting. A line known to be good tells which."""
        if refusal := self._post(b"kerbwatch_probe ok=1 %d\n" % (time.time() * 1000)):
            raise StoreUnavailableError(self._describe(*refusal))

    def _post(self, body: bytes) -> tuple[int, str] | None:
        """None once stored; the status and reason where the body itself may be at fault."""
        try:
            # The client's write API knows only the v2 path; its transport serves both.
            self._client.api_client.call_api(
                self._path,
                "POST",
                query_params=[*self._query, ("precision", "ms")],
                header_params=dict(self._headers),
                body=body,
            )
        except ApiException as error:
            text = error.message
            text = text.decode(errors="replace") if isinstance(text, bytes) else str(text)
            reason = " ".join(text.split())[:300]
            if error.status in (400, 413, 422):
                return error.status, reason
            wait = str(error.retry_after)
            raise StoreUnavailableError(
                self._describe(error.status, reason), int(wait) if wait.isdecimal() else None
            ) from None
        except (HTTPError, OSError) as error:
            cause = error.__cause__ or error
            raise StoreUnavailableError(f"cannot reach {self._url}: {cause}") from None
        return None

    def _describe(self, status: int, reason: str) -> str:
        advice = f"; {_ADVICE[status]}" if status in _ADVICE else ""
        return f"{self._url} answered {status} {reason}{advice}"


class DeleteClient:
    """Deletes a station's outdated points.

    Writing over them is not enough. InfluxDB keeps fields that the new point lacks, and
    VictoriaMetrics may keep the old value.
    """

    def __init__(self, settings: InfluxSettings) -> None:
        self._settings = settings
        self._url = settings.url.rstrip("/")
        self._headers = _authorization(settings)

    def delete(self, station: str, period: Period, spool: Path) -> Period:
        """Returns the period that has to be sent again, which may be the longer."""
        timeout = urllib3.Timeout(connect=_TIMEOUT_S, read=_SLOW_ANSWER_S)
        try:
            with urllib3.PoolManager(
                ca_certs=self._settings.ca_file, timeout=timeout, retries=False
            ) as self._pool:
                if self._is_victoria():
                    self._delete_victoria(station, period.start, spool)
                    return Period(period.start)
                if self._settings.database:
                    self._delete_influx_1(station, period)
                else:
                    self._delete_influx_2(station, period)
                return period
        except urllib3.exceptions.HTTPError as error:
            cause = error.__cause__ or error
            raise StoreUnavailableError(f"cannot reach {self._url}: {cause}") from None

    def _request(self, method: str, path: str, query: Mapping[str, object], **options: Any) -> Any:
        url = f"{self._url}{path}?{urlencode(query)}"
        return self._pool.request(method, url, headers=self._headers, **options)

    def _refused(self, answer: Any) -> StoreUnavailableError:
        reason = " ".join(answer.data.decode(errors="replace").split())[:300]
        return StoreUnavailableError(
            f"{self._url} answered {answer.status} {reason}; to replace reprocessed points, the"
            " edge must be allowed to delete"
        )

    def _checked_request(
        self, method: str, path: str, query: Mapping[str, object], **options: Any
    ) -> Any:
        answer = self._request(method, path, query, **options)
        if answer.status >= 300:
            raise self._refused(answer)
        return answer

    def _is_victoria(self) -> bool:
        answer = self._request("GET", "/api/v1/query", {"query": "1"})
        if answer.status in (429, 502, 503, 504):
            raise self._refused(answer)
        return answer.status == 200 and b'"resultType"' in answer.data

    def _delete_victoria(self, station: str, start: int, spool: Path) -> None:
        """It deletes only whole series, so what lies before `start` is saved and put back.

        `spool` outlives this call: the edge may no longer have the records behind those points.
        """
        name = json.dumps(station, ensure_ascii=False)
        match = {"match[]": f'{{__name__=~"({"|".join(MEASUREMENTS)})_.+",station={name}}}'}
        if spool.exists():  # an earlier try may have ended between deleting and putting back
            self._put_back(spool)
        # What it still buffers would be neither exported nor deleted.
        if self._request("GET", "/internal/force_flush", {}).status != 200:
            time.sleep(_VICTORIA_BUFFERS_S)
        before = match | {"start": "0", "end": f"{start - 1}.999"}
        answer = self._checked_request(
            "GET", "/api/v1/export/native", before, preload_content=False
        )
        partial = spool.with_suffix(".part")
        with partial.open("wb") as file:
            file.writelines(answer.stream())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(spool)
        self._checked_request("POST", "/api/v1/admin/tsdb/delete_series", match)
        self._put_back(spool)

    def _put_back(self, spool: Path) -> None:
        with spool.open("rb") as file:
            self._checked_request("POST", "/api/v1/import/native", {}, body=file)

    def _delete_influx_1(self, station: str, period: Period) -> None:
        name = station.replace("'", r"\'")  # a station's name holds no backslash
        statement = (
            f"DELETE FROM {', '.join(MEASUREMENTS)} WHERE station = '{name}'"
            f" AND time >= {period.start}s AND time < {period.end}s"
        )
        answer = self._request("POST", "/query", {"db": self._settings.database, "q": statement})
        if answer.status in _NO_SUCH_API:
            self._cannot_delete()
        elif answer.status >= 300 or b'"error"' in answer.data:
            raise self._refused(answer)

    def _delete_influx_2(self, station: str, period: Period) -> None:
        target = {"org": self._settings.org, "bucket": self._settings.bucket}
        name = json.dumps(station, ensure_ascii=False)
        for measurement in MEASUREMENTS:
            request = {
                "start": iso_time(period.start),
                "stop": iso_time(period.end - 1).replace("Z", ".999Z"),  # it is included
                "predicate": f'_measurement="{measurement}" AND station={name}',
            }
            answer = self._request("POST", "/api/v2/delete", target, json=request)
            if answer.status in _NO_SUCH_API:
                self._cannot_delete()
                return
            if answer.status >= 300:
                raise self._refused(answer)

    def _cannot_delete(self) -> None:
        logger.warning("%s cannot delete, so reprocessed points are only written over", self._url)


class RestartDetector:
    """Holds one connection open and pings over it: a restart breaks it, however brief.

    The write client cannot serve, because its pool reconnects without telling.
    """

    def __init__(self, settings: InfluxSettings) -> None:
        address = urlsplit(settings.url)
        self._path = address.path.rstrip("/") + "/ping"
        self._connection = http.client.HTTPConnection(address.netloc, timeout=_TIMEOUT_S)
        if address.scheme == "https":
            try:
                context = ssl.create_default_context(cafile=settings.ca_file)
            except OSError as error:
                raise KerbwatchError(f"[influx] ca_file {settings.ca_file}: {error}") from None
            self._connection = http.client.HTTPSConnection(
                address.netloc, timeout=_TIMEOUT_S, context=context
            )

    def unbroken(self) -> bool:
        """Whether the time-series store has been there since the last call."""
        try:
            self._connection.request("GET", self._path)
            response = self._connection.getresponse()
            response.read()
            if response.will_close:  # retired politely; leave no unwatched moment
                self._connection.connect()
        except (OSError, http.client.HTTPException):
            self.close()
            return False
        return response.status not in (502, 503, 504)  # a proxy, with nothing behind it

    def close(self) -> None:
        self._connection.close()
