"""Score each key of a Quix Streams dataframe with its own detector.

Quix decodes state on every read, so the live detector stays in memory, and the store holds its
`Journal`. A cached one is used only while it matches the store. After a failed checkpoint the
store is older, and after the partition has been elsewhere it is another writer's: either way the
detector is restored from there.
"""

import logging
from collections.abc import Callable, Sequence
from datetime import timedelta
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

from streamdpc import DPCDetector, StateError
from streamdpc.hosting import whole
from streamdpc_connectors.alerts.outbox import Outbox
from streamdpc_connectors.live.monitor import Monitor
from streamdpc_connectors.live.planning import plan_for
from streamdpc_connectors.quix.journal import Journal
from streamdpc_connectors.streams import control
from streamdpc_connectors.streams.config import DETECTOR_NAMES, Config
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.host import Host
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.messages import decode, flatten
from streamdpc_connectors.streams.plan import Keys, Plan
from streamdpc_connectors.streams.records import Record, origin_of
from streamdpc_connectors.streams.roster import Roster
from streamdpc_connectors.streams.rows import Row

try:
    from quixstreams import State, message_context
    from quixstreams.dataframe import StreamingDataFrame
    from quixstreams.models import Topic

    from streamdpc_connectors.quix.watching import watch
except ImportError as error:
    raise ImportError("this needs Quix Streams: pip install 'streamdpc[quix]'") from error

__all__ = ["score"]

logger = logging.getLogger("streamdpc")

_CONFIGURABLE = (
    *("max_streams", "history", "cleaned", "metrics_port", "metrics_host"),
    *("notify", "webhook", "alertmanager", "notify_within", "outbox"),
)
_Place = tuple[str, int, str | None]  # topic, partition and key
# By an application's state manager: the names of its steps, each with the store that it uses.
_names: WeakKeyDictionary[Any, set[tuple[str, str]]] = WeakKeyDictionary()


def score(
    sdf: StreamingDataFrame,
    detector: DPCDetector | None = None,
    layout: Layout | None = None,
    *,
    max_streams: int | None = None,
    on_bad_record: Callable[[Any, str], None] | None = None,
    incident_topic: Topic | None = None,
    name: str | None = None,
    history: str | None = None,
    keys: Keys | None = None,
    config: str | None = None,
    notify: str | Sequence[str] = (),
    webhook: str | Sequence[str] = (),
    alertmanager: str | Sequence[str] = (),
    notify_within: str | float | timedelta | None = None,
    outbox: str | None = None,
    metrics_port: int | None = None,
    metrics_host: str | None = None,
    cleaned: bool = False,
) -> StreamingDataFrame:
    """Replace each message with its output record.

    Parameters
    ----------
    sdf
        Its values are dicts, or JSON as bytes or text. A stream is a message key, so use
        ``sdf.group_by`` in place of ``key_field``.
    detector
        Each key gets a clone of it.
    layout
        How messages become rows.
    max_streams
        How many detectors stay in memory: by default, as many as fit in 2 GiB. Others are rebuilt
        from the store when they are needed.
    on_bad_record
        Called with the value and the reason for each message that is no row. By default it is
        logged. Either way it is skipped.
    incident_topic
        A topic from ``app.topic``, which gets an event when an incident opens, turns major and
        closes.
    name
        Tells this step's state from that of others on the same topic. Steps with no name are told
        apart by their order.
    config
        A TOML file with detector settings, a layout's, and the arguments below. Those that are
        given here beat it.
    history, keys, notify, webhook, alertmanager, notify_within, outbox, metrics_port, metrics_host,
    cleaned
        As for the Kafka `Worker`.
    """
    given = {name: value for name, value in locals().items() if name in _CONFIGURABLE and value}
    if config:
        file = Config(config)
        found = file.flags_for("quix", {*_CONFIGURABLE, *DETECTOR_NAMES, *Layout.__annotations__})
        fields = {name: found.pop(name) for name in Layout.__annotations__ if name in found}
        settings = {name: found.pop(name) for name in DETECTOR_NAMES if name in found}
        detector = detector or DPCDetector(**file.detector_arguments(settings))
        layout, given, keys = layout or Layout(**fields), found | given, keys or file.keys()
    if layout and layout.key_field:
        raise ValueError("a stream is a message key here: use sdf.group_by, as docs/kafka.md shows")
    if incident_topic is not None and not isinstance(incident_topic, Topic):
        raise TypeError("incident_topic must be a topic from app.topic(name)")
    history = given.pop("history", None)
    plan = plan_for(detector, layout, keys, history, None, None, given.pop("cleaned", False))
    limit = given.pop("max_streams", max_streams)
    limit = None if limit is None else whole("max_streams", limit, 1)
    address = {name: given.pop(name) for name in ("metrics_host", "metrics_port") if name in given}
    step = _Step(
        plan, limit, on_bad_record, _claim(sdf, name), Monitor("Quix", Outbox(**given), **address)
    )
    if given or address:
        watch(step.monitor, sdf.processing_context, step.cache)
    step.gives_events = incident_topic is not None
    outputs = sdf.apply(step.take, stateful=True, metadata=True, expand=True)
    if incident_topic is None:
        return outputs
    outputs.filter(lambda value: isinstance(value, _Event)).apply(dict).to_topic(incident_topic)
    return outputs.filter(lambda value: not isinstance(value, _Event))


def _claim(sdf: StreamingDataFrame, name: str | None) -> str:
    """Return a name that no other step on the same store has. The first may have none."""
    taken = _names.setdefault(sdf.processing_context.state_manager, set())
    if name is None:
        unnamed = (f"#{n}" if n > 1 else "" for n in count(1))
        name = next(name for name in unnamed if (sdf.stream_id, name) not in taken)
    elif (sdf.stream_id, name) in taken:
        raise ValueError(f"two steps on one topic have the name {name!r}")
    taken.add((sdf.stream_id, name))
    return name


class _Event(dict[str, Any]):
    """An incident's record, on its way through the dataframe among those of the rows."""


class _Step:
    def __init__(
        self,
        plan: Plan,
        max_streams: int | None,
        on_bad_record: Callable[[Any, str], None] | None,
        name: str = "",
        monitor: Monitor | None = None,
    ) -> None:
        self.plan, self.name, self.monitor = plan, name, monitor or Monitor("Quix")
        self.on_bad_record, self.gives_events = on_bad_record, False
        sizes = plan.settings["warmup"], plan.settings["window_size"]
        self.roster: Roster[_Place] = Roster(max_streams, *sizes)
        self.cache: dict[_Place, Journal] = {}
        self.visitor: dict[_Place, Journal] = {}  # the latest that found no room, if any has

    def take(
        self, value: Any, key: Any, timestamp: int, headers: Any, state: State
    ) -> list[Record]:
        if value is None:  # a tombstone
            return []
        context, name = message_context(), control.key_text(key)
        origin = origin_of(context)
        try:
            fields = decode(value) if isinstance(value, (bytes, str)) else flatten(value)
            command = control.command_in(fields)
            if command and control.target(fields, name) != name:
                return []
            row = command or self.plan.reader.read(fields)
            place = context.topic, context.partition, name
            journal = self._journal(place, row, context.offset, state)
            records = [origin | record for record in journal.take(row, timestamp, state)]
        except BadRecord as error:
            if self.on_bad_record:
                self.monitor.metrics.dead_letters.inc()
                self.on_bad_record(value, str(error))
            else:
                where = "{topic}[{partition}] offset {offset}".format(**origin)
                self.monitor.skip(f"{where}: {error}; skipped")
            return []
        news, n_alarms = journal.host.take_news(), sum(record["is_anomaly"] for record in records)
        self.monitor.note(journal.host, news, len(records), n_alarms, context.topic)
        self.monitor.notices.flush()
        if news.incidents:
            self.monitor.outbox.save()
        if place in self.cache:
            self.roster.hear(place, *journal.stream.standing())
            while surplus := self.roster.surplus():
                self._drop(surplus)
        return records + [_Event(event) for event in news.incidents if self.gives_events]

    def _journal(self, place: _Place, row: Row | str, offset: int, state: State) -> Journal:
        journal = self.cache.get(place) or self.visitor.get(place)
        if journal is None or not journal.matches(state):
            journal = self._restore(place, offset, state)
        if place not in self.cache:
            displaced = self.roster.admit(place, 1 if isinstance(row, str) else len(row.readings))
            if displaced is None:
                self._host(place, journal)
                return journal
            self._drop(displaced)
            self.roster.hear(place, *journal.stream.standing())
        self.cache[place], journal.is_visitor = journal, False
        return journal

    def _restore(self, place: _Place, offset: int, state: State) -> Journal:
        _, partition, key = place
        host = Host(self.plan)
        host.origin = f"{partition}/{offset + 1}{self.name and '/'}{self.name}"
        try:
            return Journal(host, key, state, self.name)
        except StateError as error:
            way_on = "A new consumer_group, or a new name for the step, starts afresh"
            raise StateError(f"key {key!r}: {error}. {way_on}") from None

    def _host(self, place: _Place, journal: Journal) -> None:
        if not self.visitor:
            logger.warning(
                "%r has more keys than %s. The others are rebuilt from the store for each "
                "message, which is slow: raise max_streams, or run more instances",
                *(place[0], self.roster.limit),
            )
        self.visitor, journal.is_visitor = {place: journal}, True

    def _drop(self, places: list[_Place]) -> None:
        for place in places:
            self.roster.remove(place)
            del self.cache[place]
