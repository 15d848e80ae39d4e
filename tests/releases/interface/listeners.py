"""Listeners for what an edge and a station send out, over MQTT and HTTP."""

import gzip
import json
import threading
from collections import defaultdict
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.support.processes import wait_until


@contextmanager
def overheard(port):
    """Gives the messages on the broker so far, by topic."""
    heard, subscribed = defaultdict(list), threading.Event()
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_subscribe = lambda *_: subscribed.set()
    client.on_message = lambda _, __, got: heard[got.topic].append(json.loads(got.payload))
    client.connect("127.0.0.1", port)
    client.subscribe("kerbwatch/#", 1)
    client.loop_start()
    try:
        wait_until(subscribed.is_set, "the subscription")
        yield heard
    finally:
        client.disconnect()
        client.loop_stop()


@contextmanager
def receiver():
    """Stands in for a time-series store and a webhook. Gives its URL, and bodies by path."""
    posted = defaultdict(list)

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            zipped = self.headers.get("Content-Encoding") == "gzip"
            posted[self.path.partition("?")[0]].append(gzip.decompress(body) if zipped else body)
            self.send_response(204)
            self.end_headers()

        do_GET = do_HEAD = do_POST = answer

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", posted
        finally:
            server.shutdown()
