"""The thread that applies the rules, and raises and clears alerts."""

import time
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import islice

from kerbwatch.core.config import Config
from kerbwatch.server.alerts.rules import RULES, Evidence, Finding, Rule
from kerbwatch.server.health import CURRENT_S, Health, span_of
from kerbwatch.server.store.alerts import EDGE, clear_alert, open_alerts_by_station, raise_alert
from kerbwatch.server.store.database import transaction
from kerbwatch.server.store.reader import Period, Reader
from kerbwatch.server.store.stations import StationStatistics, station_statistics
from kerbwatch.server.workers import Forwarder, Problem, Worker

_PAUSE_S = 1.0
# Reading records is the dear part. Stations that a pass does not reach go first in the next.
_READING_PER_PASS_S = 0.15
_MAX_RECORDS = 10_000  # more than a record a second gives


class _Changes:
    """The alerts that one pass raises and clears."""

    def __init__(self) -> None:
        self.raised: list[tuple[str, Rule, Finding]] = []
        self.cleared: list[int] = []

    def judge(self, rules: Iterable[Rule], evidence: Evidence) -> None:
        health = evidence.health
        for rule in rules:
            open_ids = {each.subject: each.id for each in health.alerts if each.kind == rule.kind}
            for finding in rule.judge(evidence):
                alert_id = open_ids.pop(finding.subject, None)
                if finding.firing and alert_id is None:
                    self.raised.append((health.station, rule, finding))
                elif finding.firing is False and alert_id is not None:
                    self.cleared.append(alert_id)
            # What the rule no longer reports on, a sensor that was taken out say, is over.
            self.cleared += open_ids.values()


class AlertWorker(Worker):
    def __init__(
        self,
        config: Config,
        reader: Reader,
        broker: Problem,
        forwarder: Forwarder | None,
        rules: Sequence[Rule] = RULES,
    ) -> None:
        super().__init__("alerts")
        self._config = config
        self._reader = reader
        self._evidence = partial(Evidence, reader, broker, forwarder, {})
        self._rules = {
            scope: [rule for rule in rules if rule.scope == scope]
            for scope in ("edge", "station", "records")
        }
        self._judged_records: dict[str, int] = {}
        self._unread: dict[str, None] = {}  # a queue of stations, each in it once
        self._newest: dict[str, Period | None] = {}
        self._due: dict[tuple[str, str], float] = {}  # by station and kind

    def step(self) -> None:
        self.review(time.time())
        self.problem.clear()
        self.stopping.wait(_PAUSE_S)

    def review(self, now: float) -> None:
        db, changes = self._reader.db, _Changes()
        alerts = open_alerts_by_station(db)
        stations = {each.name: each for each in station_statistics(db)}

        def health(statistics: StationStatistics) -> Health:
            name = statistics.name
            if name not in self._newest:
                self._newest[name] = span_of(self._reader.latest(name))
            return Health(self._config, statistics, alerts.get(name, ()), self._newest[name], now)

        changes.judge(self._rules["edge"], self._evidence(health(StationStatistics(EDGE))))
        for name, statistics in stations.items():
            if self._config.site(name).retired:
                changes.cleared += [alert.id for alert in alerts.get(name, ())]
                continue
            if statistics.records != self._judged_records.get(name):
                self._unread[name] = None
            changes.judge(self._rules["station"], self._evidence(health(statistics)))
        until_s = time.thread_time() + _READING_PER_PASS_S
        while self._unread and time.thread_time() < until_s:
            name = next(iter(self._unread))
            del self._unread[name]
            self._judge_records(health(stations[name]), changes)
        if changes.raised or changes.cleared:
            with transaction(db):
                for name, rule, finding in changes.raised:
                    key = (name, rule.kind, finding.subject)
                    raise_alert(db, key, rule.severity, finding.message, int(now))
                for alert_id in changes.cleared:
                    clear_alert(db, alert_id, int(now))
        self._judged_records = {name: each.records for name, each in stations.items()}

    def _judge_records(self, health: Health, changes: _Changes) -> None:
        station, now = health.station, health.now
        rules = [
            rule for rule in self._rules["records"] if now >= self._due.get((station, rule.kind), 0)
        ]
        window_s = max((rule.window_s(self._config.alerts) for rule in rules), default=0)
        period = Period(int(now - CURRENT_S - window_s - health.record_s), int(now + CURRENT_S))
        recent = list(islice(self._reader.intervals(station, period), _MAX_RECORDS))
        if recent:
            self._newest[station] = span_of(recent[-1])
        else:
            del self._newest[station]  # the next pass looks it up
        # Older records describe the past, and a backlog of them pages nobody.
        if recent and recent[-1].end >= now - CURRENT_S:
            for rule in rules:
                if rule.every_s:
                    self._due[station, rule.kind] = now + rule.every_s
            changes.judge(rules, self._evidence(health, recent))
