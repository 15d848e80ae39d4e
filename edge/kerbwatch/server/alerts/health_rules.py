"""Alerts about a station's contact and its log, and about the edge itself."""

from kerbwatch.core.config import AlertSettings
from kerbwatch.core.times import iso_time
from kerbwatch.server.alerts.findings import Finding, beyond
from kerbwatch.server.store.stations import StationStatistics

_SILENT_AFTER_RECORDS = 5


def silence_finding(
    account: StationStatistics,
    settings: AlertSettings,
    *,
    record_s: int,
    listening_s: float,
    offline_s: float,
    now: float,
) -> Finding:
    """`listening_s` is how long the edge has been able to hear: its own outage is no silence.

    `offline_s` is how long ago the broker sent the station's last will, or 0.
    """
    if account.last_seen is None:
        return Finding("silent", "", None)
    allowed_s = settings.silent_after_s or _SILENT_AFTER_RECORDS * max(record_s, 60)
    quiet_s = now - account.last_seen
    wrong: bool | None = None
    if min(quiet_s, listening_s) > allowed_s or offline_s > settings.offline_after_s:
        wrong = True
    elif quiet_s <= min(allowed_s, listening_s + 1) and account.reported("online") != 0:
        wrong = False
    return Finding("silent", "", wrong, f"Silent since {iso_time(account.last_seen)}", "critical")


def log_finding(account: StationStatistics, settings: AlertSettings) -> Finding:
    used_percent = account.reported("log_used_percent")
    if used_percent is None:
        return Finding("log_filling", "", None)
    wrong = beyond(used_percent, settings.log_used_percent, settings.clear_below_share)
    return Finding("log_filling", "", wrong, f"The flash log is {used_percent:.0f} % full")


def forwarding_finding(behind_s: float, cause: str | None, settings: AlertSettings) -> Finding:
    wrong = beyond(behind_s, settings.forwarding_behind_s, settings.clear_below_share)
    message = f"Forwarding is {behind_s / 60:,.0f} min behind" + (f": {cause}" if cause else "")
    return Finding("forwarding", "", wrong, message)


def broker_finding(down_s: float, cause: str | None, settings: AlertSettings) -> Finding:
    wrong = beyond(down_s, settings.offline_after_s, 0)
    return Finding("broker", "", wrong, f"No station can be heard: {cause}", "critical")
