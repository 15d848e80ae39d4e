"""The ESP32's Wi-Fi radio, as a client of one network."""

import asyncio

from station.faults import link_fault

TYPE_CHECKING = False
if TYPE_CHECKING:
    from network import WLAN

_FIRST_LOOK_MS = 250
_CAUSES = {201: "wifi_range", 202: "wifi_password"}
_REASONS = {
    201: "not in range",
    202: "wrong password",
    203: "the access point refused",
    204: "the handshake timed out; is the password right?",
    210: "it uses another kind of security",
    211: "its security is too weak for a password",
    1001: "still connecting",
}


class WiFi:
    def __init__(self, wlan: "WLAN", ssid: str, password: str) -> None:
        self._wlan = wlan
        self._ssid = ssid
        self._password = password

    async def join(self, timeout_s: int) -> None:
        self._wlan.active(True)
        if self._wlan.isconnected():
            return
        self._wlan.disconnect()  # The radio refuses a new attempt while it retries by itself.
        self._wlan.connect(self._ssid, self._password)
        waited_ms = 0
        while waited_ms < timeout_s * 1000:
            pause_ms = min(_FIRST_LOOK_MS + waited_ms // 2, timeout_s * 1000 - waited_ms)
            await asyncio.sleep_ms(pause_ms)
            waited_ms += pause_ms
            if self._wlan.isconnected():
                return
        status = self._wlan.status()
        self._wlan.active(False)  # A radio stuck at "connecting" needs switching off.
        why = _REASONS.get(status, f"status {status}")
        text = f"cannot join the Wi-Fi network {self._ssid}: {why}"
        raise link_fault(_CAUSES.get(status, "wifi"), text)

    def rssi_dbm(self) -> int | None:
        try:
            return int(self._wlan.status("rssi")) if self._wlan.isconnected() else None
        except OSError:
            return None
