"""Scores and open incidents as metrics, for a dashboard."""

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from streamdpc.hosting import tracker_of
from streamdpc_connectors.streams.host import Host

_LABELS = ["key", "incident", "severity", "reason", "channel"]


class Gauges(Collector):
    def __init__(self) -> None:
        self.scores: dict[str | None, float] = {}  # of each stream's latest row
        self._shown: tuple[dict[str, float], list[list[str]]] = {}, []

    def show(self, host: Host) -> None:
        self.scores = {key: score for key, score in self.scores.items() if key in host.streams}
        incidents = [
            [
                it.key or "",
                it.id,
                it.severity,
                it.reason,
                *[str(c["name"]) for c in it.channels],
                "",
            ][:5]
            for stream in host.streams.values()
            for it in tracker_of(stream.detector).current()
        ]
        self._shown = {key or "": score for key, score in self.scores.items()}, incidents

    def collect(self) -> Iterator[GaugeMetricFamily]:
        scores, incidents = self._shown
        about = "The score of a stream's latest row. Above 0.5 is an alarm"
        gauge = GaugeMetricFamily("streamdpc_score", about, labels=["key"])
        for key, score in scores.items():
            gauge.add_metric([key], score)
        yield gauge
        gauge = GaugeMetricFamily("streamdpc_incident", "1 for an open incident", labels=_LABELS)
        for labels in incidents:
            gauge.add_metric(labels, 1)
        yield gauge
