"""TLS with the broker's certificate verified, on a board whose clock may be wrong."""

import time
from binascii import a2b_base64

import machine
import tls

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_UNIX_AT_2000 = 946_684_800
_EXPLICIT_VERSION = 0xA0
_UTC_TIME = 0x17


class Trust:
    """Mbed TLS judges dates by the processor's own clock, so each handshake sets that first."""

    def __init__(self, authorities_pem: str, host: str) -> None:
        self._pem = authorities_pem
        self._host = host
        self._chain: list[tuple[str, str]] = []  # When each certificate last seen is valid.

    def wrap(self, connected: "Any", unix_s: int | None) -> "Any":
        """With no time given, it takes one at which the certificates last seen were all valid."""
        if unix_s is None and self._chain:
            start = max(start for start, _ in self._chain)
            fields = [int(start[:4])] + [int(start[i : i + 2]) for i in range(4, 14, 2)]
        else:
            fields = _calendar(unix_s or _UNIX_AT_2000)
        machine.RTC().datetime(tuple(fields[:3] + [0] + fields[3:] + [0]))
        self._chain = []
        context: Any = tls.SSLContext(tls.PROTOCOL_TLS_CLIENT)
        context.verify_mode = tls.CERT_REQUIRED
        context.verify_callback = self._note_dates
        for authority in certificates_in(self._pem):
            context.load_verify_locations(authority)
        return context.wrap_socket(
            connected, server_hostname=self._host, do_handshake_on_connect=False
        )

    def out_of_date(self, unix_s: int | None) -> bool:
        """Whether the certificates last seen are not valid at that time."""
        now = "{:04d}{:02d}{:02d}{:02d}{:02d}{:02d}".format(*_calendar(unix_s or _UNIX_AT_2000))
        return any(not start <= now <= end for start, end in self._chain)

    def _note_dates(self, certificate: bytes, _depth: int) -> int:
        self._chain.append(_validity(bytes(certificate)))
        return 0  # Leaves the verdict as Mbed TLS reached it.


def certificates_in(pem: str) -> list[bytes]:
    """Returns PEM certificates as DER, since not every build of Mbed TLS reads PEM."""
    blocks = pem.split("-----BEGIN CERTIFICATE-----")[1:]
    return [a2b_base64(block.split("-----")[0]) for block in blocks]


def _calendar(unix_s: int) -> list[int]:
    epoch_s = _UNIX_AT_2000 if time.gmtime(0)[0] == 2000 else 0
    return list(time.gmtime(unix_s - epoch_s)[:6])


def _element(der: bytes, at: int) -> tuple[int, int]:
    """Where the content of the DER element at `at` starts and ends."""
    length, start = der[at + 1], at + 2
    if length & 0x80:
        start += length & 0x7F
        length = int.from_bytes(der[at + 2 : start], "big")
    return start, start + length


def _validity(der: bytes) -> tuple[str, str]:
    """As YYYYMMDDhhmmss. The dates follow the version, serial number, algorithm and issuer."""
    at = _element(der, _element(der, 0)[0])[0]
    for _ in range(4 if der[at] == _EXPLICIT_VERSION else 3):
        at = _element(der, at)[1]
    at, dates = _element(der, at)[0], []
    for _ in range(2):
        start, end = _element(der, at)
        text = der[start : end - 1].decode()
        dates.append(("20" if text < "50" else "19") + text if der[at] == _UTC_TIME else text)
        at = end
    return dates[0], dates[1]
