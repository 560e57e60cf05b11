"""The worker's Prometheus metrics."""

from wsgiref.simple_server import WSGIServer

from prometheus_client import CollectorRegistry, Counter, Gauge, start_http_server

from streamdpc_connectors.streams.errors import WorkerError


class Metrics:
    def __init__(self) -> None:
        registry = self.registry = CollectorRegistry()

        def counter(name: str, about: str) -> Counter:
            return Counter(name, about, namespace="streamdpc", registry=registry)

        def gauge(name: str, about: str) -> Gauge:
            return Gauge(name, about, ["partition"], namespace="streamdpc", registry=registry)

        self.rows = counter("rows", "Rows scored")
        self.alarms = counter("alarms", "Rows that were alarms")
        self.dead_letters = counter("dead_letters", "Messages sent to the dead-letter topic")
        self.late_readings = counter("late_readings", "Readings that missed their interval")
        self.refit_seconds = counter("refit_seconds", "Time spent refitting")
        self.lag = gauge("lag", "Messages behind the end of the input")
        self.streams = gauge("streams", "Streams in memory")
        self._server: WSGIServer | None = None

    def serve(self, host: str, port: int) -> None:
        try:
            self._server = start_http_server(port, host, self.registry)[0]
        except OSError as error:
            raise WorkerError(f"cannot serve metrics on {host}:{port}: {error}") from None

    def close(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()
