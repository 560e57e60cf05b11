"""The worker's Prometheus metrics, and the health checks that are served beside them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from time import monotonic
from typing import Any, NamedTuple
from wsgiref.simple_server import WSGIServer

from prometheus_client import CollectorRegistry, Counter, Gauge, make_wsgi_app, start_http_server
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from streamdpc_connectors.live.health import Health
from streamdpc_connectors.streams.errors import WorkerError
from streamdpc_connectors.streams.host import Host, News

_BY_PARTITION = {
    "lag": "Messages behind the end of the input",
    "streams": "Streams in memory",
    "open_incidents": "Incidents that are open",
    "silent_streams": "Streams that have sent nothing for far longer than they usually pause",
}
_MOST_NAMED = 20  # silent streams of a partition: each is a time series


class _Reading(NamedTuple):
    partition: str
    values: tuple[int | None, ...]  # as in _BY_PARTITION
    silences: dict[str, float]


class Metrics(Collector):
    def __init__(self, health: Health, dropped: Callable[[], int] = int) -> None:
        self._health, self._readings = health, list[_Reading]()
        self._server: WSGIServer | None = None
        registry = self.registry = CollectorRegistry()

        def counter(name: str, about: str) -> Counter:
            return Counter(name, about, namespace="streamdpc", registry=registry)

        self._rows = counter("rows", "Rows scored")
        self._alarms = counter("alarms", "Rows that were alarms")
        self.dead_letters = counter("dead_letters", "Messages that could not be used")
        self._late_readings = counter("late_readings", "Readings that missed their interval")
        self._refit_seconds = counter("refit_seconds", "Time spent refitting")
        registry.register(self)
        self._evictions = counter("evictions", "Streams that were forgotten")
        self._refused_rows = counter("refused_rows", "Rows of streams that found no room")
        Gauge(
            "streamdpc_seconds_since_poll", "Time since the input was polled", registry=registry
        ).set_function(lambda: monotonic() - health.polled_at)
        Gauge(
            "streamdpc_seconds_since_progress", "Time since the worker got on", registry=registry
        ).set_function(health.stalled_seconds)
        Gauge(
            "streamdpc_dropped_notifications", "Messages that were given up", registry=registry
        ).set_function(dropped)

    def count(self, news: News, n_rows: int, n_alarms: int) -> None:
        for counter, amount in (
            (self._rows, n_rows),
            (self._alarms, n_alarms),
            (self._late_readings, news.late_readings),
            (self._refit_seconds, news.refit_seconds),
            (self._evictions, len(news.evictions)),
            (self._refused_rows, news.refused_rows),
        ):
            if amount:
                counter.inc(amount)

    def measure(self, hosts: Iterable[tuple[str, Host, int]]) -> None:
        """Take the gauges from these hosts, each with its partition's name and its lag."""
        self._readings = [_read(*each) for each in hosts]

    def set_counts(self, streams: Mapping[str, int], incidents: Mapping[str, int]) -> None:
        """Like `measure`, for a source that knows only these of each partition."""
        self._readings = [
            _Reading(p, (None, n, incidents[p], None), {}) for p, n in streams.items()
        ]

    def collect(self) -> Iterator[GaugeMetricFamily]:
        readings = self._readings
        for i, (name, about) in enumerate(_BY_PARTITION.items()):
            gauge = GaugeMetricFamily(f"streamdpc_{name}", about, labels=["partition"])
            for reading in readings:
                if (value := reading.values[i]) is not None:
                    gauge.add_metric([reading.partition], value)
            yield gauge
        about = "Time since a message, for the streams that have been quiet longest"
        gauge = GaugeMetricFamily("streamdpc_silence_seconds", about, labels=["partition", "key"])
        for reading in readings:
            for key, seconds in reading.silences.items():
                gauge.add_metric([reading.partition, key], seconds)
        yield gauge

    def serve(self, host: str, port: int) -> None:
        scrape = make_wsgi_app(self.registry)
        checks = {"/healthz": self._health.why_unhealthy, "/readyz": self._health.why_unready}

        def answer(request: dict[str, Any], begin: Any) -> Iterable[bytes]:
            if not (check := checks.get(request["PATH_INFO"].rstrip("/"))):
                return scrape(request, begin)
            trouble = check()
            status = "503 Service Unavailable" if trouble else "200 OK"
            begin(status, [("Content-Type", "text/plain; charset=utf-8")])
            return [f"{trouble or 'ok'}\n".encode(errors="replace")]

        try:
            self._server = start_http_server(port, host, self.registry)[0]
        except OSError as error:
            raise WorkerError(f"cannot serve metrics on {host}:{port}: {error}") from None
        self._server.set_app(answer)

    def close(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()


def _read(partition: str, host: Host, lag: int) -> _Reading:
    silences = sorted(host.idleness.silences(), key=lambda silence: not silence[2])
    n_silent = sum(is_silent for *_, is_silent in silences)
    return _Reading(
        partition,
        (lag, len(host.streams), host.open_incidents(), n_silent),
        {(key or "")[:200]: round(s, 1) for key, s, _ in islice(silences, _MOST_NAMED)},
    )
