"""amqtt's broker, with each station kept to its own topics.

Its plugins cannot do that: it takes a session over before it checks the password, publishes wills
unchecked, and gives every new client the retained messages of others' subscriptions. So private
methods are replaced, and `pyproject.toml` holds amqtt to one minor version.
"""

import asyncio
import secrets
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import MQTTError
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler

from kerbwatch.core.config import EDGE_USER, BrokerSettings
from kerbwatch.core.records import STATION_PUBLISHES, STATION_RECEIVES
from kerbwatch.server.ingest.packet_reader import PacketReader

_CONNECT_TIMEOUT_S = 20


class GuardedBroker(Broker):  # type: ignore[misc]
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

    def _welcome(self, session: Any) -> bool:
        if not self._passwords:
            return True
        expected = self._passwords.get(session.username)
        if not expected or not secrets.compare_digest(
            expected.encode(), (session.password or "").encode()
        ):
            return False
        return not session.will_flag or self._allowed(session, session.will_topic, ("status",))

    async def _client_connected(self, listener_name: str, reader: Any, writer: Any) -> None:
        await super()._client_connected(listener_name, PacketReader(reader), writer)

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
        if not self._welcome(session):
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
