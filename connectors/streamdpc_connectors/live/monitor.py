"""All that a live source tells the outside besides its records: messages, metrics and the log."""

import gc
import time
from collections.abc import Callable, Sequence
from typing import Self

from streamdpc.hosting import compile_for, detector_with
from streamdpc_connectors.alerts.outbox import Outbox
from streamdpc_connectors.alerts.silence import Silences
from streamdpc_connectors.live.health import Health
from streamdpc_connectors.live.metrics import Metrics
from streamdpc_connectors.streams.host import Host, News, logger
from streamdpc_connectors.streams.notices import Notices
from streamdpc_connectors.streams.plan import Plan


class Monitor:
    """A source runs inside it, calls `note` after each batch, and `settle` about once a second."""

    def __init__(
        self,
        source: str,
        outbox: Outbox | None = None,
        metrics_host: str = "127.0.0.1",
        metrics_port: int | None = None,
    ) -> None:
        self.outbox, self.health, self.notices = outbox or Outbox(), Health(source), Notices(logger)
        self.metrics = Metrics(self.health, lambda: self.outbox.dropped)
        self.silences, self.is_prepared = Silences(self.outbox), False
        self._address, self._has_told_of_limit = (metrics_host, metrics_port), False

    def __enter__(self) -> Self:
        host, port = self._address
        self.outbox.start()
        try:
            if port is not None:
                self.metrics.serve(host, port)
        except BaseException:
            self.outbox.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        gc.unfreeze()
        self.notices.flush(at_once=True)
        self.metrics.close()
        self.outbox.close()

    def stop(self) -> None:
        """Safe from a thread or a signal handler."""
        self.health.stopped_at = self.health.stopped_at or time.monotonic()

    @property
    def is_stopping(self) -> bool:
        return self.health.stopped_at is not None

    def prepare(self, plan: Plan) -> None:
        """Compile, so that no row has to wait for that."""
        with self.health.compiling():
            for key in (None, *plan.keys):
                compile_for(detector_with(plan.arguments_for(key)))
        self.is_prepared = True
        gc.freeze()  # or the collector spends a tenth of our time going through Numba's objects

    def wait(self, seconds: float, obstacle: str | None = None) -> None:
        until = time.monotonic() + seconds
        while not self.is_stopping and (left := until - time.monotonic()) > 0:
            self.health.turn(obstacle)
            time.sleep(min(left, 0.1))

    def skip(self, why: str) -> None:
        """Count a message that could not be used."""
        self.metrics.dead_letters.inc()
        self.notices.warn("bad record", why)

    def note(self, host: Host, news: News, n_rows: int, n_alarms: int, where: str) -> None:
        self.metrics.count(news, n_rows, n_alarms)
        if news.incidents:
            self.outbox.tell((e.incident for e in news.incidents), host.plan.layout.day_first)
        for key, why in news.evictions:
            self.notices.warn("eviction", f"{where}: evicted stream {key!r:.80}: {why}")
            self.silences.update([(key, 0.0, False)])
        if news.refused_rows and not self._has_told_of_limit:
            self._has_told_of_limit = True
            logger.warning(
                "%s has more keys than %s. Those that it has are kept, and the others stay "
                "warming_up. Raise --max-streams, or spread the keys over more partitions or "
                "processes",
                *(where, host.roster.limit),
            )

    def settle(
        self,
        hosts: Sequence[tuple[str, Host, int]],
        is_watched: Callable[[str | None], bool] | None = None,
    ) -> None:
        """Call this before rows are marked as done, with what `Metrics.measure` takes.

        By default no stream counts as silent while there is a lag, since its rows may be waiting.
        """
        for _, host, lag in hosts if self.outbox.receivers else ():
            self.silences.update(
                s for s in host.warm_silences() if (is_watched(s[0]) if is_watched else not lag)
            )
        self.outbox.save()
        self.metrics.measure(hosts)
        self.notices.flush()
