"""Queue calls for each receiver, and deliver them from threads, so that scoring never waits."""

import logging
import threading
import time
from collections.abc import Iterable, Sequence
from math import inf
from pathlib import Path
from typing import Any

import orjson

from streamdpc import Incident
from streamdpc.hosting import write_atomically
from streamdpc_connectors.alerts.calls import Call
from streamdpc_connectors.alerts.receivers import Receiver, Undelivered, receivers_for
from streamdpc_connectors.streams.notices import Notices
from streamdpc_connectors.streams.row_time import seconds_of
from streamdpc_connectors.streams.times import parse_duration

logger = logging.getLogger("streamdpc")

_MOST_QUEUED = 1000  # for each receiver; the oldest gives way
_MOST_TOLD = 5000
# Calls wait this long for others, and a person's messages are this far apart.
_GATHER_SECONDS, _REST_SECONDS = 1.0, 10.0
_LONGEST_PAUSE_SECONDS = _REMINDER_SECONDS = 60.0
_FAREWELL_SECONDS = 15.0


class Outbox:
    """Each argument has a flag of the same name. ``outbox`` is the file that keeps the queues."""

    def __init__(
        self,
        notify: Sequence[str] | str = (),
        webhook: Sequence[str] | str = (),
        alertmanager: Sequence[str] | str = (),
        notify_within: Any = "2d",
        outbox: str | Path | None = None,
    ) -> None:
        receivers = self.receivers = receivers_for(notify, webhook, alertmanager)
        self.dropped, self.too_old = 0, 0
        self._path = Path(outbox) if outbox else None
        self._max_age = parse_duration("notify_within", notify_within)
        self._queues: dict[str, list[Call]] = {receiver.name: [] for receiver in receivers}
        self._told: dict[str, Call] = {}  # the latest call about each incident
        self._lock, self._closing, self._is_unsaved = threading.Lock(), threading.Event(), False
        self._notices = Notices(logger)
        self._threads: list[threading.Thread] = []

    def start(self) -> None:
        if self.receivers and self._path and self._path.exists():
            self._load(self._path)
        for receiver in self.receivers:
            self._threads.append(
                threading.Thread(None, self._deliver, args=[receiver], daemon=True)
            )
            self._threads[-1].start()

    def tell(self, incidents: Iterable[Incident], day_first: bool | None = None) -> None:
        """Take note of incidents as they stand. Each makes a call when major, and when closed."""
        for incident in incidents if self.receivers else ():
            call = Call(incident.to_dict(), str(incident), time.time())
            told = self._told.get(incident.id)
            if incident.severity != "major" or (told and told.is_over >= call.is_over):
                continue
            if not told and call.made - seconds_of(incident.end, day_first) > self._max_age:
                self.too_old += call.is_over
                continue
            with self._lock:
                self._told[incident.id], self._is_unsaved = call, True
                if len(self._told) > _MOST_TOLD:
                    del self._told[next(iter(self._told))]
                for queue in self._queues.values():
                    queue.append(call)
                    self.dropped += len(queue) > _MOST_QUEUED
                    del queue[:-_MOST_QUEUED]

    def save(self) -> None:
        """Call this before the rows behind the calls are marked as done."""
        with self._lock:
            if self._path and self._is_unsaved:
                queues = {name: list(map(tuple, queue)) for name, queue in self._queues.items()}
                told = list(map(tuple, self._told.values()))
                saved = {"version": 1, "queues": queues, "told": told}
                write_atomically(self._path, orjson.dumps(saved, default=str))
                self._is_unsaved = False

    def close(self) -> None:
        """Give each receiver a last try, and say what is left."""
        self._closing.set()
        deadline = time.monotonic() + _FAREWELL_SECONDS
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))
        self.save()
        fate = f"wait in {self._path}" if self._path else "are lost"
        for name, queue in self._queues.items():
            if queue:
                logger.warning(
                    "%s: %d message(s) were not delivered, and %s", name, len(queue), fate
                )
        if self.dropped:
            logger.warning("%d message(s) were dropped", self.dropped)
        if self.too_old:
            logger.info("%d major incident(s) ended before --notify-within", self.too_old)

    def _load(self, path: Path) -> None:
        try:
            saved = orjson.loads(path.read_bytes())
            self._told = {call[0]["id"]: Call(*call) for call in saved["told"]}
            for name, calls in saved["queues"].items():
                if name in self._queues:
                    self._queues[name] += [Call(*call) for call in calls]
                else:
                    self.dropped += len(calls)
        except (ValueError, LookupError, TypeError):
            raise ValueError(f"{path} is damaged, or is no queue of messages") from None

    def _deliver(self, receiver: Receiver) -> None:
        pause, reminded, is_last = _GATHER_SECONDS, -inf, False
        while not is_last:
            is_last = self._closing.wait(pause)
            try:
                has_sent = self._drain(receiver)
                if receiver.wants_reminders and time.monotonic() - reminded > _REMINDER_SECONDS:
                    with self._lock:
                        firing = [call for call in self._told.values() if not call.is_over]
                    if firing:
                        receiver.send(firing)
                    reminded = time.monotonic()
                pause = _REST_SECONDS if has_sent and receiver.is_person else _GATHER_SECONDS
                self.save()
            except (Undelivered, OSError) as error:
                with self._lock:
                    self._notices.warn(receiver.name, f"{receiver.name}: {error}")
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    def _drain(self, receiver: Receiver) -> bool:
        queue, has_sent = self._queues[receiver.name], False
        while calls := queue[: receiver.most_at_once]:
            try:
                receiver.send(calls)
                n_refused = 0
            except Undelivered as error:
                if not error.is_final:
                    raise
                n_refused = len(calls)
            with self._lock:
                gone = set(map(id, calls))
                queue[:] = [call for call in queue if id(call) not in gone]
                self.dropped, self._is_unsaved, has_sent = self.dropped + n_refused, True, True
            if receiver.is_person and not self._closing.is_set():
                break
        return has_sent
