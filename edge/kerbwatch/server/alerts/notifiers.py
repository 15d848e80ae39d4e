"""Delivers each alert event, in order and at least once, by MQTT or to a webhook."""

import hashlib
import http.client
import sqlite3
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from kerbwatch.server.ingest.link import BrokerLink
from kerbwatch.server.store.alerts import Event, add_destination, mark_delivered, next_event
from kerbwatch.server.store.database import transaction
from kerbwatch.server.workers import Worker

_TIMEOUT_S = 10
_IDLE_S = 0.5
_MAX_BACK_OFF_S = 300.0
# The receiver will never take this body, and the events behind it should not wait for a day.
_PERMANENT_STATUSES = (400, 413, 422)


class _UndeliveredError(Exception):
    def __init__(self, cause: str, *, retry: bool = True) -> None:
        super().__init__(cause)
        self.retry = retry


class Notifier(Worker):
    """Delivers to one destination, so that a dead one holds up no other."""

    def __init__(
        self, part: str, destination: str, db: sqlite3.Connection, send: Callable[[Event], None]
    ) -> None:
        super().__init__(part)
        self._destination = destination
        self._db = db
        self._send = send
        self._back_off_s = _IDLE_S
        add_destination(db, destination)

    def step(self) -> None:
        event = next_event(self._db, self._destination, int(time.time()))
        if event is None:
            self.stopping.wait(_IDLE_S)
            return
        try:
            self._send(event)
            self.problem.clear()
        except _UndeliveredError as error:
            self.problem.set(str(error))
            if error.retry:
                self.stopping.wait(self._back_off_s)
                self._back_off_s = min(2 * self._back_off_s, _MAX_BACK_OFF_S)
                return
        self._back_off_s = _IDLE_S
        with transaction(self._db):
            mark_delivered(self._db, self._destination, event.id)


def mqtt_notifier(db: sqlite3.Connection, link: BrokerLink) -> Notifier:
    def send(event: Event) -> None:
        topic = f"kerbwatch/{event.station}/alert" if event.station else "kerbwatch/alert"
        link.subscribed.wait(_IDLE_S)
        if not link.publish_confirmed(topic, event.payload.encode(), _TIMEOUT_S):
            raise _UndeliveredError("waiting for the broker")

    return Notifier("alerts by MQTT", "mqtt", db, send)


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would follow one with a GET, dropping the alert and reporting success."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def webhook_notifier(db: sqlite3.Connection, number: int, url: str) -> Notifier:
    """A webhook's path is often its secret, so only the host is ever shown or stored."""
    host = urlsplit(url).netloc
    opener = urllib.request.build_opener(_NoRedirects)

    def send(event: Event) -> None:
        headers = {"Content-Type": "application/json", "Idempotency-Key": str(event.id)}
        try:
            request = urllib.request.Request(url, event.payload.encode(), headers)
            opener.open(request, timeout=_TIMEOUT_S).close()
        except urllib.error.HTTPError as error:
            error.close()
            retry = error.code not in _PERMANENT_STATUSES
            raise _UndeliveredError(f"{host} answered {error.code}", retry=retry) from None
        except OSError as error:
            raise _UndeliveredError(f"cannot reach {host}: {error}") from None
        except (ValueError, http.client.HTTPException) as error:  # these may quote the URL
            raise _UndeliveredError(f"cannot post to {host}: {type(error).__name__}") from None

    return Notifier(f"webhook {number}", hashlib.sha256(url.encode()).hexdigest(), db, send)
