"""Notices that the store has restarted, even when no write failed."""

import http.client
import ssl
from urllib.parse import urlsplit

from kerbwatch.core.config import InfluxSettings
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.server.influx.sender import TIMEOUT_S


class StoreWatch:
    """Holds one connection open and pings over it: a restart breaks it, however brief.

    The write client cannot serve, because its pool reconnects without telling.
    """

    def __init__(self, settings: InfluxSettings) -> None:
        address = urlsplit(settings.url)
        self._path = address.path.rstrip("/") + "/ping"
        self._connection = http.client.HTTPConnection(address.netloc, timeout=TIMEOUT_S)
        if address.scheme == "https":
            try:
                context = ssl.create_default_context(cafile=settings.ca_file)
            except OSError as error:
                raise KerbwatchError(f"[influx] ca_file {settings.ca_file}: {error}") from None
            self._connection = http.client.HTTPSConnection(
                address.netloc, timeout=TIMEOUT_S, context=context
            )

    def unbroken(self) -> bool:
        """Whether the store has been there since the last call."""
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
