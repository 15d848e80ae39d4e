"""The broker that runs inside the edge when none is configured."""

import asyncio
import logging
import threading

from amqtt.errors import BrokerError

from kerbwatch.core.config import BrokerSettings
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.server.ingest.guarded_broker import GuardedBroker

_SHUTDOWN_S = 3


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
        self._broker = GuardedBroker(self._settings)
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
