import json
import logging
from types import SimpleNamespace

import pytest

from kerbwatch.server.alerts.rules import Finding, Rule
from kerbwatch.server.alerts.worker import AlertWorker
from kerbwatch.server.ingest.inbox import Delivery
from kerbwatch.server.store.alerts import open_alerts, recent_alerts
from kerbwatch.server.store.rollups import RollupWorker
from kerbwatch.server.workers import Problem
from tests.support.edge import START, StoredEdge, message, record


class Watch:
    """A station that reports each minute, and a worker that looks after each report."""

    def __init__(self, folder, forwarder=None, **settings):
        self.edge = StoredEdge(folder, **settings)
        self.broker = Problem(logging.getLogger(), "broker")
        self.forwarder = forwarder
        self.seq, self.now = 0, START
        self.restart()

    def restart(self):
        self.worker = AlertWorker(self.edge.config, self.edge.reader, self.broker, self.forwarder)
        return self.wait(0)

    def wait(self, seconds):
        self.now += seconds
        self.worker.review(self.now)
        return sorted(alert.kind for alert in open_alerts(self.edge.db))

    def minutes(self, count, **fields):
        for _ in range(count):
            self.seq += 1
            payload = message(record(self.seq, start=self.now, **fields))
            self.edge.send(payload, now=self.now + 60)
            kinds = self.wait(60)
        return kinds

    def status(self, **fields):
        self.edge.committer.commit([Delivery("a", "status", json.dumps(fields).encode())], self.now)
        return self.wait(0)

    def history(self):
        return recent_alerts(self.edge.db, None, 100)


@pytest.fixture
def watch(tmp_path):
    return Watch(tmp_path)


def test_h2s_is_raised_at_once_and_does_not_flap(watch):
    assert watch.minutes(1, values={"h2s_ppb": 150}) == ["h2s"]
    assert watch.minutes(10, values={"h2s_ppb": 95}) == ["h2s"]
    assert watch.minutes(4, values={"h2s_ppb": 5}) == ["h2s"]
    assert watch.minutes(1, values={"h2s_ppb": 5}) == []
    assert [alert.message for alert in watch.history()] == ["H₂S detected: 150 ppb"]


@pytest.mark.parametrize(
    ("values", "flags", "expected"),
    [
        ({"h2s_ppb": 200, "co_ppb": 6000}, [], []),
        ({"h2s_ppb": 300, "co_ppb": 6000}, [], ["h2s"]),
        ({"h2s_ppb": 2100}, ["saturated"], ["h2s"]),
        ({"h2s_ppb": 2100}, ["saturated", "maintenance"], []),
        ({"h2s_ppb": 500}, ["warming_up"], []),
    ],
)
def test_what_counts_as_h2s(watch, values, flags, expected):
    assert watch.minutes(2, values=values, flags={"h2s_ppb": flags}) == expected


def test_a_drained_backlog_pages_nobody_for_last_week(watch):
    awful = {"values": {"h2s_ppb": 900, "no2_ppb": 900}, "flags": {"co_ppb": ["bus_fault"]}}
    watch.now += 7 * 86400
    watch.edge.send(message(*[record(seq, **awful) for seq in range(1, 200)]), now=watch.now)
    watch.wait(1)
    watch.seq = 199
    watch.minutes(3, values={"h2s_ppb": 1, "no2_ppb": 10})
    assert watch.history() == []


def test_a_fault_must_last_and_its_hold_survives_a_restart(watch):
    broken = {"flags": {"no2_ppb": ["bus_fault"], "vehicles": ["covered"]}}
    assert watch.minutes(4, **broken) == watch.minutes(1) == watch.minutes(4, **broken) == []
    watch.restart()
    assert watch.minutes(1, **broken) == ["counter", "sensor"]
    watch.restart()
    assert watch.minutes(4) == ["counter", "sensor"]
    assert watch.minutes(1) == []
    assert len(watch.history()) == 2


def test_night_is_no_counter_fault(watch):
    assert watch.minutes(10, flags={"vehicles": ["dark"]}) == []


def test_an_hourly_limit_needs_an_hourly_mean(watch):
    # The EU's 200 µg/m³ of NO2 is 104.6 ppb.
    assert watch.minutes(50, values={"no2_ppb": 20}) == []
    assert watch.minutes(10, values={"no2_ppb": 300}) == []
    assert watch.minutes(60, values={"no2_ppb": 120}) == ["limit"]
    assert watch.minutes(90, values={"no2_ppb": 100}) == ["limit"]
    assert watch.minutes(60, values={"no2_ppb": 20}) == []
    assert len(watch.history()) == 1


def test_an_hourly_limit_needs_45_of_its_minutes(watch):
    watch.minutes(44, values={"no2_ppb": 300})
    assert watch.restart() == []  # a new worker judges the limits at once
    watch.minutes(1, values={"no2_ppb": 300})
    assert watch.restart() == ["limit"]


def test_a_noise_limit_is_judged_on_energy(tmp_path):
    (tmp_path / "city.toml").write_text(
        'title = "City"\nlimits = [{ pollutant = "laeq", period = "1h", level = 65, unit = "dB" }]'
    )
    watch = Watch(tmp_path, stations={"a": {"standard": "city.toml"}})
    assert watch.minutes(59, values={"laeq_db": 50}) == []
    # 10·log10((59·10⁵ + 10⁹) / 60) is 72.24 dB, where the mean of the numbers is 50.7.
    watch.minutes(1, values={"laeq_db": 90})
    assert watch.restart() == ["limit"]
    assert "72.24 dB" in watch.history()[0].message


@pytest.mark.slow
def test_an_eight_hour_limit_is_judged_on_whole_hours(watch):
    # The EU's 10 mg/m³ of CO is 8.6 ppm, and 6 of the 8 hours must be there.
    def hours(count, ppm):
        for hour in range(count):
            kinds = watch.minutes(60, values={"co_ppb": ppm * 1000 + hour})
            RollupWorker(watch.edge.config, watch.edge.reader).catch_up()
        return kinds

    assert (hours(6, 9), hours(1, 1), hours(1, 1), hours(1, 1)) == ([], ["limit"], ["limit"], [])
    assert "CO is 9002 ppb, above 10" in watch.history()[0].message


def test_every_station_of_a_large_fleet_gets_its_turn(watch):
    awful = message(*[record(seq, values={"h2s_ppb": 400 + seq}) for seq in range(1, 21)])
    watch.now += 20 * 60
    watch.edge.committer.commit(
        [Delivery(f"s{n}", "records", awful) for n in range(200)], watch.now
    )
    for _ in range(200):
        if len(kinds := watch.wait(0)) == 200:
            break
    assert kinds == ["h2s"] * 200


def test_silence(watch):
    watch.minutes(1)
    assert (watch.wait(300), watch.wait(1)) == ([], ["silent"])
    watch.restart()
    assert watch.wait(1) == ["silent"]
    assert watch.minutes(1) == []


def test_a_last_will_is_believed_sooner_but_not_for_a_blip(watch):
    watch.minutes(1)
    assert watch.status(online=False) == watch.wait(20) == watch.status(online=True) == []
    assert watch.status(online=False) == watch.wait(20) == []
    assert watch.wait(20) == ["silent"]
    assert watch.status(online=True) == []


def test_the_edges_own_outage_is_not_blamed_on_stations(watch):
    watch.minutes(1)
    watch.broker.set("cannot reach it")
    assert (watch.wait(1), watch.wait(3600)) == ([], ["broker"])
    watch.broker.clear()
    assert watch.wait(1) == watch.wait(200) == []


def test_a_retired_station_raises_nothing(tmp_path):
    watch = Watch(tmp_path, stations={"a": {"retired": True}})
    assert watch.minutes(2, values={"h2s_ppb": 900}) == watch.wait(3600) == []


def test_log_filling(watch):
    kinds = [watch.status(log_used_percent=used) for used in (69, 71, 66, "full", 60)]
    assert kinds == [[], ["log_filling"], ["log_filling"], ["log_filling"], []]


def test_forwarding_behind(tmp_path):
    forwarder = SimpleNamespace(sent_id=0, problem=SimpleNamespace(text="it answered 401"))
    watch = Watch(tmp_path, forwarder)
    assert (watch.minutes(10), watch.minutes(3)) == ([], ["forwarding"])
    assert "it answered 401" in watch.history()[0].message
    forwarder.sent_id = 13
    assert watch.wait(1) == []


def test_a_new_rule_is_one_entry(watch):
    def hot(evidence):
        for name, value in evidence.recent[-1].values.items():
            yield Finding(value > 40, f"It is {value:g} °C", subject=name)

    rules = [Rule("heat", "critical", "records", hot)]
    watch.worker = AlertWorker(watch.edge.config, watch.edge.reader, watch.broker, None, rules)
    assert watch.minutes(1, values={"temperature_c": 30}) == []
    assert watch.minutes(2, values={"temperature_c": 45}) == ["heat"]
    assert watch.minutes(1, values={}) == []  # the sensor was taken out
    [alert] = watch.history()
    assert alert[2:6] == ("heat", "temperature_c", "critical", "It is 45 °C")


def test_an_alert_of_the_edge_outlasts_a_restart_until_its_cause_has_gone(watch):
    watch.broker.set("cannot reach it")
    assert (watch.wait(1), watch.wait(31), watch.restart()) == ([], ["broker"], ["broker"])
    watch.broker.clear()
    assert (watch.wait(1), len(watch.history())) == ([], 1)
