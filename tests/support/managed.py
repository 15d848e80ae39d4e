"""What tests of a station's endurance share: certificates, a TLS broker, an edge with a clock."""

import json
import shutil
import socket
import textwrap
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from kerbwatch.core.resources import firmware_dir
from tests.simulators.acking_edge import AckingEdge
from tests.support import processes
from tests.support.micropython import Ending, run_on_board

KEY = "5a" * 32
_PEM = serialization.Encoding.PEM


class Authority:
    def __init__(self, name="authority"):
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = x509.Name.from_rfc4514_string(f"CN={name}")
        self.pem = self._sign(self._name, self._key, 2020, 2060, x509.BasicConstraints(True, 0))

    def issue(self, folder, host="localhost", years=(2024, 2045)):
        key = ec.generate_private_key(ec.SECP256R1())
        subject = x509.Name.from_rfc4514_string(f"CN={host}")
        names = x509.SubjectAlternativeName([x509.DNSName(host)])
        (folder / "broker.crt").write_text(self._sign(subject, key, *years, names))
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        (folder / "broker.key").write_bytes(key.private_bytes(_PEM, *plain))

    def _sign(self, subject, key, first_year, last_year, extension):
        start, end = (datetime(year, 1, 1, tzinfo=UTC) for year in (first_year, last_year))
        serial = x509.random_serial_number()
        builder = x509.CertificateBuilder(self._name, subject, key.public_key(), serial, start, end)
        signed = builder.add_extension(extension, True).sign(self._key, hashes.SHA256())
        return signed.public_bytes(_PEM).decode()


def tls_mosquitto(folder, authority, **certificate):
    """`port` is plain, for the test's own clients, and `tls_port` is for the station."""
    authority.issue(folder, **certificate)
    port = processes.free_port()
    server = processes.mosquitto(
        folder,
        f"allow_anonymous true\nmax_queued_messages 0\nlistener {port} 127.0.0.1\n"
        f"certfile {folder}/broker.crt\nkeyfile {folder}/broker.key",
    )
    server.tls_port = port
    return server


def over_tls(broker, authority):
    return {"broker": {"host": "localhost", "port": broker.tls_port, "ca": authority.pem}}


class WatchingEdge(AckingEdge):
    """Also keeps every message, and tells the time if it is given `now_s` to call."""

    def __init__(self, port, now_s=None, acks=True):
        super().__init__(port, acks)
        self.now_s = now_s
        self.heard = {"status": [], "records": [], "clock": [], "reply": [], "command": []}

    def publish(self, leaf, payload):
        self._client.publish(f"kerbwatch/bench/{leaf}", payload, qos=1)

    def _on_connect(self, client, *_):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe([(f"kerbwatch/+/{leaf}", 1) for leaf in self.heard])

    def _on_message(self, client, _, message):
        leaf = message.topic.split("/")[2]
        body = message.payload if leaf == "command" else json.loads(message.payload)
        self.heard[leaf].append(body)
        if leaf == "records":
            super()._on_message(client, _, message)
        elif leaf == "clock" and self.now_s:
            self.publish("time", json.dumps(body | {"unix_ms": round(self.now_s() * 1000)}))


def board_time_s(folder):
    """The true time on a board of `run_on_board`, which notes it while it waits for an answer."""
    return json.loads((folder / "board" / "state.json").read_bytes())["time_us"] / 1e6


_BESIDE_THE_FIRMWARE = """
import asyncio, gc, machine, time
exec(open("boot.py").read(), {{}})
from simboard import wiring
from simboard.clock import clock as true_clock
from station import app, health

async def meanwhile(station):
    def error_ms():
        return station.clock.now_ms() - true_clock.now_us // 1000
{steps}
    machine.reset()

async def run(station, firmware=app.Station.run):
    await asyncio.gather(firmware(station), meanwhile(station))

app.Station.run = run
{first}
exec(open("main.py").read(), {{}})
"""


def beside_the_firmware(folder, steps, world=None, ends=Ending.RESET, first="", **options):
    """One boot of the whole firmware, which ends when `steps`, given `station`, have run."""
    steps = textwrap.indent(textwrap.dedent(steps), "    ")
    script = _BESIDE_THE_FIRMWARE.format(steps=steps, first=textwrap.dedent(first))
    run = run_on_board(folder, script, world, ends=ends, **options)
    assert "Traceback" not in run.output, run.output
    return run


def edited_firmware(folder, file="__init__.py", old='VERSION = "', new='VERSION = "next-'):
    copy = shutil.copytree(firmware_dir(), folder / "firmware", dirs_exist_ok=True)
    source = copy / "station" / file
    assert old in source.read_text()
    source.write_text(source.read_text().replace(old, new))
    return copy
