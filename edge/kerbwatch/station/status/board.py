"""The firmware, the time and the log."""

from collections.abc import Iterator

from kerbwatch.station.status.finding import Finding, Report

_CLOCK_TOLERANCE_S = 30  # the report is some seconds old once the buses have been probed


def findings(report: Report, now_s: float) -> Iterator[Finding]:
    health = report["health"]
    name = report["settings"]["station"]
    found = f"{name}, version {health['version']}, running for {health['uptime_s']:,} s"
    if health["reset_cause"] == "watchdog":
        found += f" since it hung ({health['reset_reason'] or 'cause unknown'})"
        yield Finding("Firmware", "warning", found, "If that recurs, check the supply")
    else:
        yield Finding("Firmware", "ok", found)

    if report["unix_s"] is None:
        fix = "Connect it to the network, or provision it again. Check the DS3231's battery"
        yield Finding("Time", "failure", "Unknown, so records are undated", fix)
    elif abs(ahead_s := report["unix_s"] - now_s) > _CLOCK_TOLERANCE_S:
        found = f"{abs(ahead_s):,.0f} s {'ahead of' if ahead_s > 0 else 'behind'} this computer"
        yield Finding("Time", "warning", found, "If this computer is right, provision it again")
    else:
        yield Finding("Time", "ok", "Agrees with this computer")

    found = f"{health['backlog']:,} unsent, {health['log_used_percent']} % full"
    if health["dropped"]:
        found += f"; {health['dropped']:,} were dropped when it was full"
        yield Finding("Log", "warning", found, "Keep the station on the network")
    else:
        yield Finding("Log", "ok", found)
