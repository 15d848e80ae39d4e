"""Writes intervals to the time-series store, and acts on each kind of answer."""

import base64
import logging
import time
from collections.abc import Iterable, Mapping

from influxdb_client import InfluxDBClient
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError

from kerbwatch.core.config import InfluxSettings
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.models.intervals.model import Interval
from kerbwatch.server.influx.points import interval_lines

logger = logging.getLogger(__name__)

BATCH_RECORDS = 1000
TIMEOUT_S = 15
_ADVICE = {
    400: "check org and bucket, or database, in [influx]",
    401: "check token, or username and password, in [influx]",
    403: "check token, or username and password, in [influx]",
    404: "check org and bucket in [influx]; InfluxDB 1.x needs database, and that must exist",
}


class StoreUnavailableError(KerbwatchError):
    """The store takes nothing for now. The data stays in SQLite."""

    def __init__(self, message: str, retry_after_s: int | None = None) -> None:
        super().__init__(message)
        self.retry_after_s = retry_after_s


def authorization(settings: InfluxSettings) -> dict[str, str]:
    if settings.username:
        pair = f"{settings.username}:{settings.password or ''}".encode()
        return {"Authorization": "Basic " + base64.b64encode(pair).decode()}
    return {"Authorization": f"Token {settings.token}"} if settings.token else {}


class Sender:
    def __init__(self, settings: InfluxSettings) -> None:
        self._url = settings.url.rstrip("/")
        self._client = InfluxDBClient(
            self._url, token=settings.token, timeout=TIMEOUT_S * 1000, ssl_ca_cert=settings.ca_file
        )
        self._headers = {"Content-Type": "text/plain; charset=utf-8"} | authorization(settings)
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
        """Returns, by record id, why the store refused any of them."""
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
