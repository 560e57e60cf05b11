"""The MQTT source: write messages down, acknowledge them, score them, and publish the results.

Checkpoint <= entries whose output the broker has <= the journal. A restart loads the checkpoint and
replays the journal, in silence as far as its output was delivered.
"""

import secrets
import time
import zlib
from collections import deque
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import orjson

from streamdpc.hosting import on_compile
from streamdpc_connectors.live.folder import Folder
from streamdpc_connectors.live.monitor import Monitor
from streamdpc_connectors.mqtt.journal import Entry, Journal, Kind
from streamdpc_connectors.mqtt.link import MOST_AT_ONCE, Address, Down, Link
from streamdpc_connectors.mqtt.payloads import fields_in
from streamdpc_connectors.mqtt.topics import Outlet, Pattern
from streamdpc_connectors.streams import control
from streamdpc_connectors.streams.errors import BadRecord, WorkerError
from streamdpc_connectors.streams.host import Host, logger
from streamdpc_connectors.streams.limits import check_size
from streamdpc_connectors.streams.plan import Plan
from streamdpc_connectors.streams.records import Record

_LONGEST_PAUSE_SECONDS, _PATIENCE_SECONDS, _SETTLE_SECONDS, _TICK_MS = 15, 10, 1, 500
_MOST_UNSENT = 4 * MOST_AT_ONCE  # past this, input waits at the broker
_MOST_MARKS = 4 * MOST_AT_ONCE


@dataclass
class Topics:
    """Each has a flag of the same name."""

    topic: Sequence[str]
    output_topic: str = "streamdpc/scores/{key}"
    incident_topic: str = "streamdpc/incidents/{key}"
    status_topic: str = "streamdpc/status"
    control_topic: str = "streamdpc/control"

    def __post_init__(self) -> None:
        self.patterns = list(map(Pattern, self.topic))
        self.output = Outlet("--output-topic", self.output_topic)
        self.incident = Outlet("--incident-topic", self.incident_topic)
        self.status = Outlet("--status-topic", self.status_topic).of(None)
        self.control = Outlet("--control-topic", self.control_topic).of(None)
        # A broker may send a message once for each subscription that it matches.
        for a, b in ((a, b) for a, b in combinations(self.patterns, 2) if a.overlaps(b.filter)):
            raise ValueError(
                f"--topic {a.text!r} and {b.text!r} overlap, so messages could come twice"
            )
        is_covered = any(pattern.overlaps(self.control) for pattern in self.patterns)
        self.filters = [pattern.filter for pattern in self.patterns] + [self.control] * (
            not is_covered
        )
        for pattern in (p for p in self.patterns if self.is_ours(p.filter)):
            raise ValueError(f"--topic {pattern.text!r} has nothing but our own output")

    def is_ours(self, topic: str) -> bool:
        return self.output.has(topic) or self.incident.has(topic) or topic == self.status


class MqttSource:
    def __init__(
        self,
        address: Address,
        topics: Topics,
        plan: Plan,
        folder: Folder,
        monitor: Monitor,
        client_id: str | None = None,
        alarms_only: bool = False,
    ) -> None:
        self._address, self._topics, self._folder, self._monitor = address, topics, folder, monitor
        self._host, self._client_id, self._alarms_only = Host(plan), client_id, alarms_only
        self._position = self._delivered = self._checkpointed = 0
        self._filters: list[str] = []  # that the broker's session may have
        self._marks: dict[int, None] = {}  # of the latest messages
        self._unsent: deque[tuple[int, str, bytes]] = deque()  # an entry's position, and its output
        self._sent: dict[int, tuple[int, str, bytes]] = {}  # and not yet confirmed, by id
        self._ticked_ms, self._settled_at = 0, 0.0

    def run(self) -> None:
        """Score until the monitor is stopped, riding out broker failures."""
        folder, monitor = self._folder, self._monitor
        with folder.held(), closing(Journal(folder.path / "journal")) as self._journal, monitor:
            saved = folder.restore(self._host)
            self._position = self._checkpointed = saved.get("position", 0)
            self._filters, self._marks = (
                saved.get("filters", []),
                dict.fromkeys(saved.get("marks", ())),
            )
            self._client_id = (
                self._client_id or saved.get("client_id") or f"streamdpc{secrets.token_hex(6)}"
            )
            if not saved:  # the broker is about to keep a session under this id
                self._checkpoint()
            self._try_login()
            with on_compile(self._subscribe_early):
                monitor.prepare(self._host.plan)
            self._replay()
            pause = 0.0
            while not monitor.is_stopping:
                began = time.monotonic()
                try:
                    self._spell()
                except Down as error:
                    monitor.notices.warn("down", f"{error}; trying again")
                    is_brief = time.monotonic() - began < _LONGEST_PAUSE_SECONDS
                    pause = min(max(2 * pause * is_brief, 0.5), _LONGEST_PAUSE_SECONDS)
                    self._settle()
                    monitor.wait(pause, str(error))
            if self._position > self._checkpointed and not (self._unsent or self._sent):
                self._checkpoint()

    def _subscribe_early(self) -> None:
        """Have the broker keep the messages that come while the compiler runs."""
        with suppress(Down), closing(self._link(None)) as link:
            link.subscribe(self._topics.filters, ())

    def _link(self, will: tuple[str, str] | None) -> Link:
        return Link(self._address, str(self._client_id), will)

    def _try_login(self) -> None:
        """A wrong address should not wait for the compiler. This also settles the protocol."""
        address = self._address
        for protocol in [address.protocol] if address.protocol else [None, "3.1.1"]:
            try:
                address.protocol = protocol
                self._link(None).close()
                address.protocol = protocol or "5"
                return
            except Down as error:
                trouble = str(error)
        raise WorkerError(trouble)

    def _replay(self) -> None:
        marks = (e.position for e in self._journal.read() if e.kind == Kind.DELIVERED)
        self._delivered = max([self._position, *marks])
        for entry in self._journal.read():
            if entry.kind != Kind.DELIVERED and entry.position > self._position:
                self._position = entry.position
                self._remember(entry.mark)
                self._score([entry], is_silent=entry.position <= self._delivered)
                self._monitor.health.turn(preparing="restoring state")

    def _spell(self) -> None:
        """Work on one connection."""
        topics, monitor = self._topics, self._monitor
        self._unsent.extendleft(reversed(self._sent.values()))
        self._sent.clear()
        with closing(link := self._link((topics.status, "offline"))):
            try:
                if not link.has_session:
                    self._marks.clear()
                    if self._filters:
                        logger.warning("the broker has lost our session, and any messages in it")
                link.subscribe(topics.filters, self._filters)
                if self._host.has_old_plan or self._filters != topics.filters:
                    self._drain(link)
                    if changes := self._host.take_new_plan():
                        logger.info("from here on, %s", changes)
                    self._filters = topics.filters
                    self._checkpoint()
                self._announce(link, "online")
                logger.info(
                    "%d streams; reading %s", len(self._host.streams), ", ".join(topics.topic)
                )
                while not monitor.is_stopping:
                    self._turn(link)
                self._take(link)
                self._drain(link)
                self._checkpoint()
            except BaseException:
                link.drop()  # so that the broker sends the last will
                raise
            with suppress(Down):
                self._announce(link, "offline")

    def _announce(self, link: Link, status: str) -> None:
        self._drain(link)
        link.publish(self._topics.status, status, retain=True)
        link.await_confirmation()

    def _turn(self, link: Link) -> None:
        link.pump(0.1)
        self._take(link)
        self._send(link)
        if len(self._unsent) > _MOST_UNSENT:
            self._drain(link)
        self._monitor.health.turn()
        self._monitor.health.polled_at = time.monotonic()
        if time.monotonic() - self._settled_at > _SETTLE_SECONDS:
            self._settle()
            is_due = self._folder.is_due and self._position > self._checkpointed
            if is_due or self._folder.has_orders:
                self._drain(link)
                with self._folder.orders(self._host):
                    self._tell(self._position)
                    self._checkpoint()

    def _take(self, link: Link) -> None:
        """Write down what has come, acknowledge it, and score it."""
        inbox, link.inbox, entries = link.inbox, [], []
        for message, milliseconds in inbox:
            try:
                if entry := self._entry(message, milliseconds):
                    entries.append(entry)
                    self._position += 1
            except BadRecord as error:
                self._monitor.skip(f"{message.topic!r:.200}: {error}; skipped")
        now = time.time_ns() // 10**6
        if self._host.awaits_tick and abs(now - self._ticked_ms) > _TICK_MS:
            self._position, self._ticked_ms = self._position + 1, now
            entries.append(Entry(Kind.TICK, self._position, now))
        if entries:
            self._journal.append(entries)
        for message, _ in inbox:
            link.acknowledge(message)
        link.flush()
        self._score(entries)

    def _entry(self, message: Any, milliseconds: int) -> Entry | None:
        topic, payload, topics = message.topic, message.payload, self._topics
        if topics.is_ours(topic) or not payload:  # an empty one only clears what is retained
            return None
        mark = (message.mid << 32 | zlib.crc32(payload, zlib.crc32(topic.encode()))) * message.qos
        if message.dup and mark in self._marks:
            return None
        place: Any
        if topic == topics.control:
            kind, place = Kind.CONTROL, None if message.retain else (None, None)
        else:
            kind = Kind.RETAINED if message.retain else Kind.READING
            place = next(filter(None, (p.match(topic) for p in topics.patterns)), None)
        if not place or (message.retain and not self._host.plan.layout.interval):
            return None
        check_size(payload)
        self._remember(mark)
        return Entry(kind, self._position + 1, milliseconds, mark, place[0], place[1], payload)

    def _remember(self, mark: int) -> None:
        if mark:
            self._marks[mark] = None
            if len(self._marks) > 2 * _MOST_MARKS:
                self._marks = dict.fromkeys(list(self._marks)[-_MOST_MARKS:])

    def _score(self, entries: list[Entry], is_silent: bool = False) -> None:
        n_rows = n_alarms = 0
        for entry in entries:
            records: list[Record] = []
            try:
                self._apply(entry, records)
            except BadRecord as error:
                if not is_silent:
                    about = "/".join(filter(None, (entry.key, entry.name))) or "a message"
                    self._monitor.skip(f"{about!r:.200}: {error}; skipped")
            for record in () if is_silent else records:
                n_rows, n_alarms = n_rows + 1, n_alarms + record["is_anomaly"]
                if record["is_anomaly"] or not self._alarms_only:
                    self._queue(entry.position, self._topics.output, record)
        if is_silent:
            self._host.take_news()
        elif entries:
            self._tell(entries[0].position, n_rows, n_alarms)

    def _tell(self, position: int, n_rows: int = 0, n_alarms: int = 0) -> None:
        news = self._host.take_news()
        for event in news.incidents:
            self._queue(position, self._topics.incident, event)
        self._monitor.note(self._host, news, n_rows, n_alarms, "the subscription")

    def _apply(self, entry: Entry, records: list[Record]) -> None:
        host = self._host
        host.origin = f"mqtt/{entry.position}"
        if entry.kind == Kind.TICK:
            records += host.tick(entry.milliseconds)
            return
        trouble, is_old = None, entry.kind == Kind.RETAINED
        for fields in fields_in(entry.payload, entry.name, host.plan.layout):
            try:
                if entry.kind == Kind.CONTROL and not control.command_in(fields):
                    raise BadRecord("no control message, though it came on their topic")
                records += host.receive(entry.key, fields, entry.milliseconds, is_old)
            except BadRecord as error:  # the rest of a batch may be good
                trouble = error
        if trouble:
            raise trouble

    def _queue(self, position: int, outlet: Outlet, record: Record) -> None:
        self._unsent.append((position, outlet.of(record["key"]), orjson.dumps(record)))

    def _send(self, link: Link) -> None:
        for mid, code in link.confirmed:
            if (sent := self._sent.pop(mid, None)) and code.is_failure:
                self._monitor.notices.warn(
                    "refused", f"the broker refused {sent[1]!r:.200}: {code}"
                )
        link.confirmed.clear()
        while self._unsent and len(self._sent) < link.room:
            output = self._unsent.popleft()
            self._sent[link.publish(*output[1:])] = output
        link.flush()

    def _drain(self, link: Link) -> None:
        """Wait until the broker has all the output. Input waits in the inbox meanwhile."""
        deadline = 0.0
        while self._unsent or self._sent:
            if link.confirmed or not deadline:
                deadline = time.monotonic() + _PATIENCE_SECONDS
                self._monitor.health.turn()
            elif time.monotonic() > deadline:
                raise Down(f"{self._address} does not confirm what we publish")
            self._send(link)
            if self._sent:
                link.pump(0.1)

    def _settle(self) -> None:
        self._monitor.settle([("0", self._host, 0)])
        waiting = (position - 1 for position, *_ in (*self._sent.values(), *self._unsent))
        if (delivered := min(waiting, default=self._position)) > self._delivered:
            self._journal.append([Entry(Kind.DELIVERED, delivered)])
            self._delivered = delivered
        self._settled_at = time.monotonic()

    def _checkpoint(self) -> None:
        """Call this once all output has been delivered."""
        session = {"client_id": self._client_id, "filters": self._filters, "marks": [*self._marks]}
        self._monitor.outbox.save()
        self._folder.save(self._host, position=self._position, **session)
        self._journal.clear()
        self._checkpointed = self._delivered = self._position
