"""Checks that talk to the servers which the configuration names."""

import base64
import json
import queue
import re
import secrets
import socket
import ssl
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from kerbwatch.core.config import Config, InfluxSettings, MqttSettings
from kerbwatch.core.errors import KerbwatchError
from kerbwatch.server.deploy.certificates import RENEW_WITHIN, time_left
from kerbwatch.server.deploy.doctor.verdict import Verdict
from kerbwatch.server.deploy.plan import AUTHORITY_CERTIFICATE, saved_plan
from kerbwatch.server.influx.sender import Sender
from kerbwatch.server.ingest.inbox import Delivery
from kerbwatch.server.ingest.link import BrokerLink

_TIMEOUT_S = 5
_MIN_STORE_MONTHS = 24
_MONTHS = {"h": 1 / 730, "d": 1 / 30.4, "w": 1 / 4.35, "": 1, "y": 12}


def service_verdicts(config: Config) -> Iterator[Verdict]:
    web = config.web
    request = urllib.request.Request(web.url + "healthz")
    for login in [*(f":{token}" for token in web.tokens), *map(":".join, web.users.items())][:1]:
        request.add_header("Authorization", f"Basic {base64.b64encode(login.encode()).decode()}")
    try:
        context = ssl.create_default_context(cafile=web.cert_file)
        # The certificate names the public host, and is trusted because it is our own file.
        context.check_hostname = False
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        try:
            answer = urllib.request.urlopen(request, timeout=_TIMEOUT_S, context=context)
        except urllib.error.HTTPError as error:
            answer = error
        with answer:
            health = json.load(answer)
        status, problems = health["status"], health.get("problems", {})
    except (OSError, ValueError, KeyError, TypeError) as error:
        found = f"no edge answers at {web.url}: {error}"
        yield Verdict("edge", "failure", found, "Start it: systemctl start kerbwatch")
        return
    if status == "ok":
        yield Verdict("edge", "ok", f"it serves {web.url}")
        return
    found = "; ".join(f"{part}: {text}" for part, text in problems.items()) or status
    fix = "Read its log: journalctl -u kerbwatch"
    yield Verdict("edge", "failure" if status == "failing" else "warning", found, fix)


def broker_verdicts(config: Config) -> Iterator[Verdict]:
    """Asks the edge for the time, as a station would. That stores nothing."""
    settings = config.broker_connection()
    answers: queue.Queue[Delivery] = queue.Queue()
    name = f"doctor-{secrets.token_hex(4)}"
    try:
        link = BrokerLink(settings, name, ("time",), answers.put)
    except KerbwatchError as error:
        yield Verdict("broker", "failure", str(error), "Correct [mqtt].")
        return
    try:
        if not _joins(link):
            fix = "Start the broker, and check host, port and login in [mqtt]."
            yield Verdict("broker", "failure", str(link.problem.text), fix)
            return
        asker = next(iter(config.stations)) if settings.only_listed else name
        link.publish(asker, "clock", b'{"nonce": 1}')
        while answers.get(timeout=_TIMEOUT_S).station != asker:
            pass
        yield Verdict("broker", "ok", "the edge answers through it")
    except queue.Empty:
        fix = "Start the edge, and let its login read and write kerbwatch/#."
        yield Verdict("broker", "failure", "it runs, but no edge answers through it", fix)
    finally:
        link.stop()
    if config.mqtt and _admits_strangers(settings):
        fix = "Set allow_anonymous false, with a login for each station: see `kerbwatch init`."
        yield Verdict("broker", "warning", "anyone may connect, and write as any station", fix)


def _joins(link: BrokerLink) -> bool:
    untried = link.problem.text
    link.start()
    deadline = time.monotonic() + _TIMEOUT_S
    while not link.subscribed.wait(0.05):
        if link.problem.text not in (untried, None) or time.monotonic() > deadline:
            return False
    return True


def _admits_strangers(settings: MqttSettings) -> bool:
    nameless = MqttSettings(
        settings.host, settings.port, None, None, settings.tls, settings.ca_file
    )
    link = BrokerLink(nameless, f"doctor-{secrets.token_hex(4)}", ("time",), lambda _: None)
    try:
        return _joins(link)
    finally:
        link.stop()


def listener_verdicts(folder: Path) -> Iterator[Verdict]:
    """What a station sees, in a set-up that `kerbwatch init` wrote."""
    if (plan := saved_plan(folder)) is None:
        return
    address = plan.bound_address
    fix = f"kerbwatch init {folder} && systemctl restart kerbwatch-broker"
    try:
        context = ssl.create_default_context(cafile=folder / AUTHORITY_CERTIFICATE)
        target = ("127.0.0.1" if address in (None, "0.0.0.0") else address, plan.station_port)
        with (
            socket.create_connection(target, _TIMEOUT_S) as plain,
            context.wrap_socket(plain, server_hostname=plan.host) as secure,
        ):
            left = time_left(ssl.DER_cert_to_PEM_cert(secure.getpeercert(True) or b"").encode())
    except OSError as error:
        yield Verdict("TLS", "failure", f"stations cannot connect: {error}", fix)
        return
    found = f"the certificate for {plan.host} has {left.days:,} days left"
    if left < RENEW_WITHIN:
        yield Verdict("TLS", "warning", found, fix)
    else:
        yield Verdict("TLS", "ok", found)


def store_verdicts(settings: InfluxSettings) -> Iterator[Verdict]:
    try:
        with closing(Sender(settings)) as sender:
            sender.probe()
    except KerbwatchError as error:
        fix = "Start it, or correct [influx]. Records wait in SQLite meanwhile."
        yield Verdict("time-series store", "failure", str(error), fix)
        return
    yield Verdict("time-series store", "ok", "it takes writes")
    flags = _victoria_flags(settings)
    if flags.get("dedup.minScrapeInterval") == "0s":
        fix = "Start it with -dedup.minScrapeInterval=1ms."
        yield Verdict("time-series store", "failure", "it doubles points that are resent", fix)
    kept = re.fullmatch(r"([\d.]+)([hdwy]?)", flags.get("retentionPeriod", ""))
    if kept and (months := float(kept[1]) * _MONTHS[kept[2]]) < _MIN_STORE_MONTHS:
        found = f"it silently drops points older than {months:.2g} months"
        yield Verdict("time-series store", "warning", found, "Start it with -retentionPeriod=100y.")


def _victoria_flags(settings: InfluxSettings) -> dict[str, str]:
    """Empty for any other store."""
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        url = settings.url.rstrip("/") + "/metrics"
        with urllib.request.urlopen(url, timeout=_TIMEOUT_S, context=context) as answer:
            text = answer.read(1 << 22).decode(errors="replace")
    except OSError:
        return {}
    return dict(re.findall(r'^flag\{name="([^"]+)", ?value="([^"]*)"', text, re.MULTILINE))
