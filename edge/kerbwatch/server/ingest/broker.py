"""The MQTT broker that runs inside the edge when none is configured.

It is amqtt's, with each station kept to its own topics. Its plugins cannot do that: it takes a
session over before it checks the password, publishes wills unchecked, and gives every new client
the retained messages of others' subscriptions. So private methods are replaced, and
`pyproject.toml` holds amqtt to one minor version.
"""

import asyncio
import io
import logging
import secrets
import threading
from typing import Any

from amqtt.adapters import ReaderAdapter
from amqtt.broker import Broker
from amqtt.errors import BrokerError, MQTTError
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler

from kerbwatch.core.config import EDGE_USER, BrokerSettings
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.core.records import MAX_PACKET_BYTES, STATION_PUBLISHES, STATION_RECEIVES

_MAX_LENGTH_BYTES = 4
_CONNECT_TIMEOUT_S = 20
_SHUTDOWN_S = 3


class _PacketReader(ReaderAdapter):  # type: ignore[misc]
    """Hands amqtt one whole packet at a time. One that is too long ends the connection.

    amqtt would buffer whatever a packet's header announces, up to 256 MiB.
    """

    def __init__(self, stream: ReaderAdapter) -> None:
        self._stream = stream
        self._packet = io.BytesIO()
        self._left_bytes = 0

    async def read(self, n: int = -1) -> bytes:
        if n > 0 and not self._left_bytes:
            packet = await self._next_packet()
            self._packet, self._left_bytes = io.BytesIO(packet), len(packet)
        if not 0 <= n <= self._left_bytes:
            raise ValueError("a field runs past the end of its packet")
        self._left_bytes -= n
        return self._packet.read(n)

    async def _next_packet(self) -> bytes:
        head = await self._stream.read(2)
        while head[-1] & 0x80 and len(head) <= _MAX_LENGTH_BYTES:
            head += await self._stream.read(1)
        length = sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:]))
        if head[-1] & 0x80 or length > MAX_PACKET_BYTES:
            raise ValueError(f"a packet is over {MAX_PACKET_BYTES:,} bytes")
        return bytes(head + await self._stream.read(length))

    def feed_eof(self) -> None:
        self._stream.feed_eof()


class _GuardedBroker(Broker):  # type: ignore[misc]
    def __init__(self, settings: BrokerSettings) -> None:
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        listener = {"type": "tcp", "bind": f"{host}:{settings.port}"}
        anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        super().__init__({"listeners": {"default": listener}, "plugins": anonymous})
        self._passwords = dict(settings.passwords)
        if settings.edge_password:
            self._passwords[EDGE_USER] = settings.edge_password

    def _allowed(self, session: Any, topic: str, leaves: tuple[str, ...]) -> bool:
        if not self._passwords or session.username == EDGE_USER:
            return True
        return any(topic == f"kerbwatch/{session.username}/{leaf}" for leaf in leaves)

    def _authorised(self, session: Any) -> bool:
        if not self._passwords:
            return True
        expected = self._passwords.get(session.username)
        if not expected or not secrets.compare_digest(
            expected.encode(), (session.password or "").encode()
        ):
            return False
        return not session.will_flag or self._allowed(session, session.will_topic, ("status",))

    async def _client_connected(self, listener_name: str, reader: Any, writer: Any) -> None:
        await super()._client_connected(listener_name, _PacketReader(reader), writer)

    async def _initialize_client_session(self, reader: Any, writer: Any, *_: Any) -> Any:
        try:
            handler, session = await asyncio.wait_for(
                BrokerProtocolHandler.init_from_connect(reader, writer, self.plugins_manager),
                _CONNECT_TIMEOUT_S,
            )
        except Exception as error:
            await writer.close()
            raise MQTTError(str(error)) from error
        session.parent = 0
        if not self._authorised(session):
            handler.attach(session, reader, writer)
            await handler.mqtt_connack_authorize(False)
            await writer.close()
            raise MQTTError("not authorised")
        # Every connection is a session of its own, so none can take over another's.
        session.client_id = secrets.token_hex(12)
        session.clean_session = True
        session.keep_alive += (session.keep_alive + 1) // 2  # the grace that MQTT asks for
        return handler, session

    async def _topic_filtering(self, session: Any, topic: str, action: str) -> bool:
        leaves = STATION_PUBLISHES if action == "publish" else STATION_RECEIVES
        return self._allowed(session, topic, leaves)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        if any(holder is session for holder, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


class EmbeddedBroker:
    def __init__(self, settings: BrokerSettings) -> None:
        self._settings = settings
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="broker", daemon=True)
        # amqtt logs a traceback for every station that drops off, which stations often do.
        for name in ("amqtt", "transitions"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._loop.set_exception_handler(
            lambda _, context: logging.getLogger(__name__).debug("%s", context)
        )

    def start(self) -> None:
        self._thread.start()
        try:
            asyncio.run_coroutine_threadsafe(self._start(), self._loop).result()
        except BrokerError as error:
            raise KerbwatchError(
                f"the embedded broker cannot listen: {error.__cause__}."
                " Set [broker] port, or name the broker that runs there in [mqtt]"
            ) from None

    async def _start(self) -> None:
        self._broker = _GuardedBroker(self._settings)
        await self._broker.start()

    def stop(self) -> None:
        asyncio.run_coroutine_threadsafe(self._stop(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _stop(self) -> None:
        await asyncio.wait([asyncio.create_task(self._broker.shutdown())], timeout=_SHUTDOWN_S)
        if left := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in left:
                task.cancel()
            await asyncio.wait(left, timeout=_SHUTDOWN_S)
