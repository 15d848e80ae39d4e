"""The edge's connection to the broker."""

import logging
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from kerbwatch.core.config import MqttSettings
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.records import STATION_NAME
from kerbwatch.server.ingest.inbox import Delivery
from kerbwatch.server.ingest.rate_limits import RateLimitedLog
from kerbwatch.server.workers import Problem

logger = logging.getLogger(__name__)

_KEEPALIVE_S = 30
_MAX_QUEUED_OUTGOING = 10_000


class BrokerLink:
    """Subscribes to `topics` of `stations`, and reconnects for as long as it runs.

    With `keep_session`, the broker holds messages while the edge restarts. That only saves the
    stations a resend: nothing depends on it.
    """

    def __init__(
        self,
        settings: MqttSettings,
        client_id: str,
        topics: Sequence[str],
        deliver: Callable[[Delivery], None],
        *,
        keep_session: bool = False,
        stations: Sequence[str] = ("+",),
    ) -> None:
        self._settings = settings
        self._topics = topics
        self._filters = [f"kerbwatch/{name}/{topic}" for name in stations for topic in topics]
        self._deliver = deliver
        self._address = f"{settings.host}:{settings.port}"
        self.problem = Problem(logger, "broker", f"not yet connected to {self._address}")
        self.subscribed = threading.Event()
        self._log = RateLimitedLog(logger)
        client = self._client = Client(
            CallbackAPIVersion.VERSION2, client_id, clean_session=not keep_session
        )
        if settings.username:
            client.username_pw_set(settings.username, settings.password)
        if settings.tls or settings.ca_file:
            try:
                client.tls_set_context(ssl.create_default_context(cafile=settings.ca_file))
            except OSError as error:
                raise KerbwatchError(f"[mqtt] ca_file {settings.ca_file}: {error}") from None
        client.suppress_exceptions = True  # or one in a callback would end paho's thread for good
        client.reconnect_delay_set(1, 4)
        client.max_inflight_messages_set(1000)
        client.max_queued_messages_set(_MAX_QUEUED_OUTGOING)
        client.on_socket_open = self._on_socket_open
        client.on_connect = self._on_connect
        client.on_connect_fail = self._on_connect_fail
        client.on_subscribe = self._on_subscribe
        client.on_disconnect = self._on_disconnect
        client.on_message = self._on_message

    def start(self) -> None:
        self._client.connect_async(self._settings.host, self._settings.port, _KEEPALIVE_S)
        self._client.loop_start()

    def stop(self) -> None:
        self._client.on_disconnect = None
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, station: str, topic: str, payload: bytes) -> None:
        self._client.publish(f"kerbwatch/{station}/{topic}", payload, qos=1)

    def publish_confirmed(self, topic: str, payload: bytes, timeout_s: float) -> bool:
        """Whether the broker has taken the message in time."""
        if not self.subscribed.is_set():
            return False
        try:
            sent = self._client.publish(topic, payload, qos=1)
            sent.wait_for_publish(timeout_s)
            return sent.is_published()
        except (RuntimeError, ValueError):  # the connection or the queue gave out
            return False

    def _on_socket_open(self, _client: Client, _data: Any, sock: Any) -> None:
        # Nagle's algorithm would hold each small ack back for tens of milliseconds.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _on_connect(
        self, client: Client, _data: Any, _flags: Any, code: ReasonCode, _: Any
    ) -> None:
        if code.is_failure:
            self.problem.set(f"{self._address} refused the connection: {code}")
        else:
            client.subscribe([(each, 1) for each in self._filters])

    def _on_connect_fail(self, *_: Any) -> None:
        # paho calls this from its `except` block, and passes the error on in no other way.
        self.problem.set(f"cannot reach {self._address}: {sys.exception()}")

    def _on_subscribe(
        self, _client: Client, _data: Any, _id: int, codes: list[ReasonCode], _: Any
    ) -> None:
        if any(code.is_failure for code in codes):
            self.problem.set(f"{self._address} refused the subscription to kerbwatch/+/…")
        else:
            self.problem.clear()
            self.subscribed.set()

    def _on_disconnect(self, *_: Any) -> None:
        self.subscribed.clear()
        if self.problem.text is None:
            self.problem.set(f"lost the connection to {self._address}")

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        levels = message.topic.split("/")
        if len(levels) != 3 or levels[2] not in self._topics:
            return
        if STATION_NAME.fullmatch(levels[1]):
            payload = bytes(message.payload)
            self._deliver(Delivery(levels[1], levels[2], payload, bool(message.retain)))
        else:
            self._log.warn("ignored", f"{levels[1][:80]!r} is not a station's name")
