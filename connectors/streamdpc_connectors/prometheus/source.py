"""The Prometheus source: page through the past, and then follow the present.

Its position is the time of the next row. Beside the checkpoint, the file `written` has the position
of the output. A restart loads the checkpoint, and asks again for the rows up to there, in silence.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress

from streamdpc import Incident
from streamdpc.hosting import progress_of, refit_seconds, write_atomically
from streamdpc_connectors.live.folder import Folder
from streamdpc_connectors.live.monitor import Monitor
from streamdpc_connectors.prometheus.api import Api, TooMuch, Trouble, Unreachable
from streamdpc_connectors.prometheus.gauges import Gauges
from streamdpc_connectors.prometheus.queries import Queries, Series
from streamdpc_connectors.streams.bulk import Bulk, Scored
from streamdpc_connectors.streams.errors import WorkerError
from streamdpc_connectors.streams.host import Host, TooManyStreams, logger
from streamdpc_connectors.streams.plan import Plan
from streamdpc_connectors.streams.times import format_time

# A page's steps. Prometheus gives at most 11,000, and the first shows how many series there are.
_FIRST_STEPS, _MOST_STEPS, _MOST_CELLS = 100, 10_000, 500_000
_LONGEST_PAUSE_SECONDS, _MOST_TRIES = 30, 6


class PrometheusSource:
    def __init__(
        self,
        api: Api,
        queries: Queries,
        plan: Plan,
        folder: Folder | None,
        monitor: Monitor,
        normal_until: str | None = None,
        in_full: bool = False,
    ) -> None:
        self._api, self._queries, self._folder, self._monitor = api, queries, folder, monitor
        self.host, self.resumes = Host(plan), False
        self._bulk, self._gauges = Bulk(self.host, normal_until, in_full), Gauges()
        self._origin = self._position = self._written = self._checkpointed = queries.since
        self._page, self._ceiling, self._has_answered = _FIRST_STEPS, _MOST_STEPS, False
        self._began = queries.present() - queries.step
        monitor.metrics.registry.register(self._gauges)

    @contextmanager
    def opened(self) -> Iterator[None]:
        folder = self._folder
        with folder.held() if folder else nullcontext(), self._monitor:
            if folder and (saved := folder.restore(self.host, step_ms=self._queries.step)):
                self._origin, self._position, self.resumes = (
                    saved["origin"],
                    saved["position"],
                    True,
                )
                for query in set(saved["queries"]) - set(self._queries.query):
                    raise ValueError(
                        f"{folder.path} was saved with --query {query!r:.200}, whose channels "
                        "would alarm as silent. Keep it, or begin a new --state"
                    )
                self._written = self._checkpointed = self._position
                with suppress(FileNotFoundError, ValueError):
                    self._written = int((folder.path / "written").read_text())
            elif folder:
                (folder.path / "written").unlink(missing_ok=True)
            yield

    def run(
        self, write: Callable[[Scored], None], close: Callable[[Sequence[Incident]], None]
    ) -> list[Incident]:
        """Score until the end or a stop, and return the incidents that the rows ended in."""
        queries, monitor, is_behind = self._queries, self._monitor, True
        while not monitor.is_stopping:
            is_replay = self._position < self._written
            if not is_replay:
                self._between_pages(close)
            end = queries.present() if queries.until is None else queries.until
            n_steps = (
                (self._written - 1 if is_replay else end) - self._position
            ) // queries.step + 1
            if n_steps > 0:
                self._turn_page(n_steps, None if is_replay else write, close)
            else:
                for query in sorted(queries.unanswered) if is_behind and self._has_answered else ():
                    logger.warning("%.200r has given no series so far", query)
                if queries.until is not None:
                    break
                if is_behind:
                    logger.info("%d streams; following the present", len(self.host.streams))
                is_behind = False
                monitor.wait(min((self._position - end) / 1000, 1))
            self._settle()
        if queries.until is not None and not (self.host.streams or monitor.is_stopping):
            raise WorkerError("the queries gave no series in that time")
        for stream in self.host.streams.values() if queries.until is not None else ():
            self._bulk.end_history(stream)
        last = self._bulk.last_incidents(goes_on=bool(self._folder) or queries.until is None)
        monitor.outbox.tell(last)
        if self._position > self._checkpointed:
            self._checkpoint()
        return last

    def _between_pages(self, close: Callable[[Sequence[Incident]], None]) -> None:
        folder, host = self._folder, self.host
        if not folder:
            return
        is_due = not self.resumes or (folder.is_due and self._position > self._checkpointed)
        if is_due or host.has_old_plan or folder.has_orders:
            if changes := host.take_new_plan():
                logger.info("from here on, %s", changes)
            with folder.orders(host):
                self._tell(close)
                self._checkpoint()

    def _turn_page(
        self,
        n_steps: int,
        write: Callable[[Scored], None] | None,
        close: Callable[[Sequence[Incident]], None],
    ) -> None:
        queries, host, start = self._queries, self.host, self._position
        series, n_steps = self._fetch(n_steps)
        if series and not self._monitor.is_prepared:
            self._monitor.prepare(host.plan)
        for block, seconds in queries.blocks(series, start, (start - self._origin) // queries.step):
            try:
                stream = host.open(block.keys[0])
            except TooManyStreams as error:
                raise WorkerError(
                    f"the label {queries.key_label!r} has {error}: check --key-label, or raise "
                    "--max-streams"
                ) from None
            before, scored = (
                refit_seconds(stream.detector),
                self._bulk.score(block, seconds, block.names),
            )
            host.hear(stream, (1000 * seconds).round().astype(int).tolist())
            self._gauges.scores[stream.key] = float(scored.verdicts.score[-1])
            self._monitor.health.turn(
                preparing="learning the past" if n_steps > _FIRST_STEPS / 2 else None
            )
            if write:
                write(scored)
                host.news.refit_seconds += refit_seconds(stream.detector) - before
                self._monitor.outbox.tell(scored.verdicts.incidents)
                self._monitor.metrics.count(
                    host.take_news(), len(seconds), int(scored.verdicts.is_anomaly.sum())
                )
        self._position += n_steps * queries.step
        host.make_room()
        self._tell(close) if write else host.take_news()
        if write and self._folder and series:
            self._monitor.outbox.save()
            write_atomically(self._folder.path / "written", b"%d" % self._position)

    def _tell(self, close: Callable[[Sequence[Incident]], None]) -> None:
        news = self.host.take_news()
        close([event.incident for event in news.incidents])
        self._monitor.note(self.host, news, 0, 0, "the queries")

    def _fetch(self, wanted: int) -> tuple[Series, int]:
        """Return up to that many steps, and their number: none if it has been told to stop."""
        monitor, queries = self._monitor, self._queries
        tries = 0
        while not monitor.is_stopping:
            n_steps = min(wanted, self._page)
            try:
                series = queries.fetch(self._api, self._position, n_steps, monitor.notices.warn)
            except Trouble as error:
                if isinstance(error, TooMuch) and n_steps > 1:
                    self._page = self._ceiling = max(n_steps // 4, 1)
                    continue
                tries += 1
                is_wrong = not self._has_answered and isinstance(error, Unreachable | TooMuch)
                if is_wrong or (queries.until is not None and tries >= _MOST_TRIES):
                    raise WorkerError(str(error)) from None
                monitor.notices.warn(
                    "trouble", f"{error}; trying again from {format_time(1000 * self._position)}"
                )
                self._settle()
                monitor.wait(
                    max(error.wait, min(2.0 ** min(tries, 9) / 4, _LONGEST_PAUSE_SECONDS)),
                    str(error),
                )
            else:
                n_series = sum(map(len, series.values()))
                self._ceiling = min(self._ceiling + self._ceiling // 8 + 1, _MOST_STEPS)
                self._page = max(
                    min(4 * self._page, self._ceiling, _MOST_CELLS // (n_series + 1)), 1
                )
                self._has_answered, monitor.health.polled_at = True, time.monotonic()
                monitor.health.turn()
                return series, n_steps
        return {}, 0

    def _settle(self) -> None:
        queries, monitor = self._queries, self._monitor
        lag = max((queries.present() - self._position) // queries.step, 0)
        if queries.until is None:
            self._gauges.show(self.host)
        # While Prometheus is down no rows come either, and somebody should hear of that.
        may_wait = lag and not monitor.health.obstacle
        monitor.settle([("0", self.host, lag)], lambda key: not may_wait and self._was_here(key))

    def _was_here(self, key: str | None) -> bool:
        """A stream that ended before this run began is no news."""
        return 1000 * (progress_of(self.host.streams[key].detector).last_time or 0) >= self._began

    def _checkpoint(self) -> None:
        if self._folder:
            self._monitor.outbox.save()
            place = {
                "origin": self._origin,
                "position": self._position,
                "queries": self._queries.query,
            }
            self._folder.save(self.host, step_ms=self._queries.step, **place)
            self._checkpointed, self.resumes = self._position, True
