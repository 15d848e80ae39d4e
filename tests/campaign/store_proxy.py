"""Stands between the edge and the store, on loopback, and answers as InfluxDB does in trouble."""

import http.client
import json
from collections import Counter
from http.server import BaseHTTPRequestHandler

from tests.campaign.proxy import Proxy

_MAX_DROPS_OF_A_POINT = 2  # which is what makes a partial write a passing one


def _point(line):
    """Series and time."""
    series, _, time_ms = line.decode().split()
    return series, int(time_ms)


class _Handler(BaseHTTPRequestHandler):
    """Has its own connection to the store, and hangs up when that breaks, as the store would."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self._store = http.client.HTTPConnection("127.0.0.1", self.server.store_port, timeout=60)
        try:
            super().handle()
        except (OSError, http.client.HTTPException):
            pass
        finally:
            self._store.close()

    def do_GET(self):
        self._answer(self.ask_store(None))

    def do_POST(self):
        length = int(self.headers["Content-Length"])
        if len(body := self.rfile.read(length)) < length:
            raise ConnectionResetError
        self._answer(self.server.write(body.splitlines(keepends=True), self.ask_store))

    def ask_store(self, lines):
        self._store.request(self.command, self.path, lines and b"".join(lines))
        with self._store.getresponse() as response:
            response.read()
            return response.status

    def _answer(self, status):
        if status is None:
            raise ConnectionResetError
        reason = "partial write" if status in (400, 422) else "try later"
        body = json.dumps({"code": "error", "message": reason}).encode() if status >= 400 else b""
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        if status == 429:
            self.send_header("Retry-After", "1")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class StoreProxy(Proxy):
    """Each fault waits for a write to strike, and returns once it has."""

    def __init__(self, store_port):
        super().__init__(_Handler)
        self.store_port, self.url = store_port, f"http://127.0.0.1:{self.port}"
        self.never_taken = {}  # the status that each such point earns
        self._seen = set()
        self._drops = Counter()

    def write(self, lines, ask_store):
        """Returns the status to answer with, or None to hang up."""
        points = {_point(line): line for line in lines}
        with self._lock:
            struck = self._armed and self._armed(points)
            left_out, status = struck or ((), 204)
            refused = points.keys() & self.never_taken
            if refused and status == 204:
                status = self.never_taken[min(refused)]
            self._seen.update(points)
            kept = [
                line for line in lines if (p := _point(line)) not in refused and p not in left_out
            ]
            if kept and (answer := ask_store(kept)) != 204:
                return answer
            if struck:
                self._armed = None
            return status

    def _strike(self, what, choose):
        """`choose` gives the points to leave out and the status, or None to let a write by."""
        self._arm(choose, f"a write to {what}")

    def answer(self, status):
        self._strike(f"answer with {status}", lambda points: (points, status))

    def write_partly(self, chance, status):
        """Stores some points of a write, and would take the others if they came again."""

        def choose(points):
            spare = [point for point in points if self._drops[point] < _MAX_DROPS_OF_A_POINT]
            if len(spare) < 2 or self._seen.issuperset(spare):
                return None
            left_out = set(chance.sample(spare, len(spare) // 2))
            self._drops.update(left_out)
            return left_out, status

        self._strike("store in part", choose)

    def refuse_for_good(self, chance):
        """One traffic point is never stored, and spoils every write that holds it."""
        status = chance.choice((400, 422))

        def choose(points):
            for point in points:
                if point[0].startswith("kerbwatch_traffic") and point not in self._seen:
                    self.never_taken[point] = status
                    return (), status
            return None

        self._strike("refuse a point of", choose)
