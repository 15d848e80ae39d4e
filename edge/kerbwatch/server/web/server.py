"""Runs the web application in a thread of its own."""

import socket
import threading

import uvicorn
from fastapi import FastAPI

from kerbwatch.core.config import WebSettings
from kerbwatch.core.errors import KerbwatchError


class WebServer:
    def __init__(self, app: FastAPI, settings: WebSettings) -> None:
        self._address = (settings.host, settings.port)
        config = uvicorn.Config(
            app,
            log_config=None,
            log_level="warning",
            ws="none",
            timeout_graceful_shutdown=1,
            ssl_certfile=settings.cert_file,
            ssl_keyfile=settings.key_file,
        )
        try:
            config.load()
        except OSError as error:
            raise KerbwatchError(f"[web] cert_file or key_file: {error}") from None
        self._server = uvicorn.Server(config)

    def start(self) -> None:
        # Bound here, so that a port in use is the caller's error and not the thread's.
        family = socket.AF_INET6 if ":" in self._address[0] else socket.AF_INET
        try:
            listener = socket.create_server(self._address, family=family)
        except OSError as error:
            raise KerbwatchError(
                f"cannot serve the page: {error.strerror}. Check [web] host and port"
            ) from None
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._thread = threading.Thread(
            target=self._server.run, args=([listener],), name="web", daemon=True
        )
        self._thread.start()

    def stop(self) -> None:
        self._server.should_exit = True
        self._thread.join()
