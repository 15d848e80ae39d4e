"""The thread that applies the rules, and raises and clears alerts."""

import time
from collections.abc import Iterator
from itertools import islice
from typing import Protocol

from kerbwatch.core.averaging import HOUR_S
from kerbwatch.core.config import Config
from kerbwatch.server.alerts.findings import Finding
from kerbwatch.server.alerts.health_rules import (
    broker_finding,
    forwarding_finding,
    log_finding,
    silence_finding,
)
from kerbwatch.server.alerts.limit_rules import LimitRules
from kerbwatch.server.alerts.record_rules import fault_findings, h2s_findings
from kerbwatch.server.store.alerts import EDGE, Alert, clear_alert, open_alerts, raise_alert
from kerbwatch.server.store.database import transaction
from kerbwatch.server.store.reader import Period, Reader
from kerbwatch.server.store.stations import StationStatistics, station_statistics
from kerbwatch.server.workers import Problem, Worker

# Older records describe the past, and a backlog of them pages nobody.
_FRESH_S = 900
_PAUSE_S = 1.0
# Reading records is the dear part. Stations that a pass does not reach go first in the next.
_READING_PER_PASS_S = 0.15
_LIMITS_EVERY_S = 300
_MAX_RECORDS = 10_000  # more than a record a second gives


class Forwarder(Protocol):
    sent_id: int
    problem: Problem


class AlertWorker(Worker):
    def __init__(
        self, config: Config, reader: Reader, broker: Problem, forwarder: Forwarder | None
    ) -> None:
        super().__init__("alerts")
        self._config = config
        self._settings = config.alerts
        self._reader = reader
        self._broker = broker
        self._forwarder = forwarder
        self._limits = LimitRules(config, reader)
        self._judged_records: dict[str, int] = {}
        self._unread: dict[str, None] = {}  # a queue of stations, each in it once
        self._limits_due: dict[str, float] = {}
        self._record_s: dict[str, int] = {}
        self._since: dict[tuple[str, str], float] = {}

    def step(self) -> None:
        self.review(time.time())
        self.problem.clear()
        self.stopping.wait(_PAUSE_S)

    def review(self, now: float) -> None:
        db = self._reader.db
        opened: dict[str, list[Alert]] = {}
        for alert in open_alerts(db):
            opened.setdefault(alert.station, []).append(alert)
        accounts = station_statistics(db)
        findings = {EDGE: list(self._edge_findings(now))}
        for account in accounts:
            name = account.name
            findings[name] = list(self._station_findings(account, opened.get(name, []), now))
        until_s = time.thread_time() + _READING_PER_PASS_S
        while self._unread and time.thread_time() < until_s:
            del self._unread[name := next(iter(self._unread))]
            findings[name] += self._record_findings(name, opened.get(name, []), now)
        to_raise, to_clear = [], []
        for station, found in findings.items():
            alert_ids = {(each.kind, each.subject): each.id for each in opened.get(station, ())}
            for finding in found:
                alert_id = alert_ids.get((finding.kind, finding.subject))
                if finding.wrong and alert_id is None:
                    to_raise.append((station, finding))
                elif finding.wrong is False and alert_id is not None:
                    to_clear.append(alert_id)
        if to_raise or to_clear:
            with transaction(db):
                for station, (kind, subject, _, message, severity) in to_raise:
                    raise_alert(db, (station, kind, subject), severity, message, int(now))
                for alert_id in to_clear:
                    clear_alert(db, alert_id, int(now))
        self._judged_records = {account.name: account.records for account in accounts}

    def _lasted_s(self, station: str, state: str, holds: bool, now: float) -> float:
        """How long this process has seen the state hold."""
        if not holds:
            self._since.pop((station, state), None)
            return 0.0
        return now - self._since.setdefault((station, state), now)

    def _edge_findings(self, now: float) -> Iterator[Finding]:
        cause = self._broker.text
        down_s = self._lasted_s(EDGE, "deaf", cause is not None, now)
        if down_s or cause is None:
            yield broker_finding(down_s, cause, self._settings)
        behind_s, cause = 0.0, None
        if self._forwarder:
            since = self._reader.next_arrival_time(self._forwarder.sent_id) or now
            behind_s, cause = now - since, self._forwarder.problem.text
        finding = forwarding_finding(behind_s, cause, self._settings)
        # A restart resends what had not settled, which looks late for a moment.
        if self._lasted_s(EDGE, "behind", bool(finding.wrong), now) > _PAUSE_S or not finding.wrong:
            yield finding

    def _station_findings(
        self, account: StationStatistics, opened: list[Alert], now: float
    ) -> Iterator[Finding]:
        name = account.name
        if self._config.site(name).retired:
            yield from (Finding(alert.kind, alert.subject, False) for alert in opened)
            return
        if account.records != self._judged_records.get(name):
            self._unread[name] = None
        if name not in self._record_s and (latest := self._reader.latest(name)):
            self._record_s[name] = latest.record.seconds
        yield log_finding(account, self._settings)
        listening = self._broker.text is None
        yield silence_finding(
            account,
            self._settings,
            record_s=self._record_s.get(name, 60),
            listening_s=self._lasted_s(EDGE, "listening", listening, now),
            offline_s=self._lasted_s(
                name, "offline", listening and account.reported("online") == 0, now
            ),
            now=now,
        )

    def _record_findings(self, station: str, opened: list[Alert], now: float) -> list[Finding]:
        settings = self._settings
        limits_due = now >= self._limits_due.get(station, 0)
        window_s = max(settings.hold_s, settings.h2s_hold_s, HOUR_S if limits_due else 0)
        reach_s = _FRESH_S + window_s + self._record_s.get(station, 60)
        period = Period(int(now - reach_s), int(now + _FRESH_S))
        recent = list(islice(self._reader.intervals(station, period), _MAX_RECORDS))
        if not recent or (recent[-1].start or 0) + recent[-1].record.seconds < now - _FRESH_S:
            return []
        self._record_s[station] = recent[-1].record.seconds
        findings = [*h2s_findings(recent, settings), *fault_findings(recent, settings)]
        kinds = ["h2s", "sensor", "counter"]
        if limits_due:
            self._limits_due[station] = now + _LIMITS_EVERY_S
            findings += self._limits.findings(station, recent, now)
            kinds.append("limit")
        # What no rule speaks of any more, a sensor that was taken out say, is over.
        judged = {(finding.kind, finding.subject) for finding in findings}
        return findings + [
            Finding(alert.kind, alert.subject, False)
            for alert in opened
            if alert.kind in kinds and (alert.kind, alert.subject) not in judged
        ]
