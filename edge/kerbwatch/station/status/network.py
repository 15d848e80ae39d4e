"""The way to the edge: Wi-Fi, the broker, and the edge itself."""

import re
from collections.abc import Iterator

from kerbwatch.station.status.finding import Finding, Report

_WEAK_DBM = -80
_AGAIN = "then provision the board again"
# By the words or the number in the station's last error. The first that matches is taken.
_BROKER_TROUBLE = (
    (
        "name or password|not authorised",
        "It refuses the login {username!r}",
        "Run `kerbwatch init` with this station, restart the broker, and provision the board from "
        "its file in credentials/. A retired station is refused too",
    ),
    (
        "(?i)certificate|X509|-9984",
        "Its certificate is not accepted",
        "`broker.ca` must be this edge's ca.crt, and `broker.host` ({host}) the `--host` that "
        f"`kerbwatch init` was given. Check both and the station's time, {_AGAIN}",
    ),
    (
        "cannot look up",
        "The name {host} cannot be looked up",
        "Check its spelling, and that the router reaches the internet",
    ),
    (
        "hung up|ECONNRESET|MBEDTLS|SSL|not MQTT",
        "{host}:{port} hangs up",
        "Check that the broker runs on that port. A TLS port (usually 8883) needs `broker.ca`, and "
        "a plain one must not have it",
    ),
    (
        "",
        "{host}:{port} cannot be reached",
        "Check the address, that the broker runs, that the firewall lets port {port} in, and that "
        "the router reaches the internet",
    ),
)


def is_stored(first: Report, report: Report) -> bool:
    """An ack from long ago proves nothing while records pile up."""
    moving = report["oldest_unsent"] > first["oldest_unsent"]
    return bool(report["acked"] and (moving or not report["health"]["backlog"]))


def findings(first: Report, report: Report) -> Iterator[Finding]:
    settings, health = report["settings"], report["health"]
    if not (broker := settings["broker"]):
        fix = "To send records, provision it with `wifi` and its file in credentials/"
        yield Finding("Network", "warning", "None is set, so the station only logs", fix)
        return
    error = "" if health["online"] else health["link_error"] or ""
    wifi = _wifi(settings["wifi"]["ssid"], health["rssi_dbm"], error)
    yield wifi
    if health["online"]:
        yield Finding("Broker", "ok", "Logged in at {host}:{port}".format(**broker))
    elif health["rssi_dbm"] is None or not error or "Wi-Fi" in error:
        yield Finding("Broker", "untested", "Not reached yet")
    else:
        found, fix = next(texts for words, *texts in _BROKER_TROUBLE if re.search(words, error))
        found = f"{found.format(**broker)} ({error})"
        yield Finding("Broker", "failure", found, fix.format(**broker))
    yield _edge(first, report)


def _wifi(ssid: str, rssi_dbm: int | None, error: str) -> Finding:
    if rssi_dbm is not None:
        found = f"Joined {ssid}, at {rssi_dbm} dBm"
        if rssi_dbm < _WEAK_DBM:
            fix = "Put the aerial outside the box, or the router nearer"
            return Finding("Wi-Fi", "warning", found + ", which is weak", fix)
        return Finding("Wi-Fi", "ok", found)
    if not error:
        return Finding("Wi-Fi", "untested", f"Still joining {ssid}")
    if error.endswith("not in range"):
        fix = "Check `wifi.ssid`, the aerial, and that the network is on and offers 2.4 GHz"
        return Finding("Wi-Fi", "failure", f"{ssid} is not in range", fix)
    if error.endswith("wrong password"):
        fix = f"Correct `wifi.password`, {_AGAIN}"
        return Finding("Wi-Fi", "failure", f"{ssid} refuses the password", fix)
    fix = "Check `wifi.password` first. The network must hand out addresses, with no login page"
    return Finding("Wi-Fi", "failure", f"Not joined ({error})", fix)


def _edge(first: Report, report: Report) -> Finding:
    health = report["health"]
    if not health["online"]:
        return Finding("Edge", "untested", "Not reached yet")
    if is_stored(first, report):
        return Finding("Edge", "ok", "It has stored this station's records")
    if not health["backlog"] or health["faults"]:
        return Finding("Edge", "untested", "It has not confirmed a record yet")
    fix = "Run `kerbwatch doctor` on the edge. The station keeps its records meanwhile"
    return Finding("Edge", "failure", "It does not confirm records", fix)
