"""`/metrics`, in Prometheus's text format."""

from collections import Counter
from collections.abc import Iterator

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import generate_latest
from prometheus_client.registry import Collector

from kerbwatch.server.store.alerts import open_alerts
from kerbwatch.server.store.forwarding import refused_count
from kerbwatch.server.store.reader import Reader
from kerbwatch.server.store.stations import station_statistics
from kerbwatch.server.web.context import Edge

_HEALTH_GAUGES = {
    "online": "1 while the station is connected to the broker.",
    "backlog": "Records on the station that are not yet acked.",
    "log_used_percent": "How full the station's flash log is.",
    "rssi_dbm": "Wi-Fi signal strength.",
    "heap_free": "Free heap, in bytes.",
}


def _station_metrics(reader: Reader) -> Iterator[Metric]:
    def gauge(name: str, text: str) -> GaugeMetricFamily:
        return GaugeMetricFamily(f"kerbwatch_{name}", text, labels=["station"])

    records = CounterMetricFamily("kerbwatch_records", "Records stored.", labels=["station"])
    set_aside = gauge("records_set_aside", "Invalid records and messages that are kept.")
    missing = gauge("records_missing", "Records that left the station's log and never arrived.")
    last_seen = gauge("station_last_seen_seconds", "When the station last spoke, in Unix time.")
    health = {key: gauge(f"station_{key}", text) for key, text in _HEALTH_GAUGES.items()}
    for account in station_statistics(reader.db):
        labels = [account.name]
        records.add_metric(labels, account.records)
        set_aside.add_metric(labels, account.set_aside)
        missing.add_metric(labels, account.missing)
        if account.last_seen is not None:
            last_seen.add_metric(labels, account.last_seen)
        for key, family in health.items():
            if (number := account.reported(key)) is not None:
                family.add_metric(labels, number)
    yield from (records, set_aside, missing, last_seen, *health.values())


class _EdgeCollector(Collector):
    def __init__(self, edge: Edge) -> None:
        self._edge = edge

    def collect(self) -> Iterator[Metric]:
        well = GaugeMetricFamily("kerbwatch_part_up", "1 while the part works.", labels=["part"])
        for problem in self._edge.problems:
            well.add_metric([problem.part], problem.text is None)
        yield well
        with self._edge.reader() as reader:
            yield from _station_metrics(reader)
            alerts = GaugeMetricFamily("kerbwatch_alerts_open", "Open alerts.", labels=["kind"])
            for kind, count in Counter(alert.kind for alert in open_alerts(reader.db)).items():
                alerts.add_metric([kind], count)
            yield alerts
            if forwarder := self._edge.forwarder:
                sent_id = forwarder.sent_id
                waiting = reader.last_id() - sent_id
                yield GaugeMetricFamily(
                    "kerbwatch_forward_waiting", "Records not yet forwarded.", waiting
                )
                yield GaugeMetricFamily(
                    "kerbwatch_forward_refused", "Records refused.", refused_count(reader.db)
                )


def metrics_routes(edge: Edge) -> APIRouter:
    registry = CollectorRegistry()
    registry.register(_EdgeCollector(edge))
    ProcessCollector(registry=registry)
    router = APIRouter()

    @router.get("/metrics", response_class=Response)
    def metrics() -> Response:
        """The edge's and the stations' health, for Prometheus."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return router
