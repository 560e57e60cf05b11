"""Score each key of a Quix Streams dataframe with its own detector.

Quix decodes state on every read, so the live detector stays in memory, and the store holds its
`Journal`. A cached one is used only while it matches the store. After a failed checkpoint the
store is older, and after the partition has been elsewhere it is another writer's: either way the
detector is restored from there.
"""

import logging
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from streamdpc import DPCDetector, StateError
from streamdpc.hosting import whole
from streamdpc_connectors.quix.journal import Journal
from streamdpc_connectors.streams import control
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.messages import decode, flatten
from streamdpc_connectors.streams.records import Record, origin_of
from streamdpc_connectors.streams.rows import RowReader
from streamdpc_connectors.streams.saved import settings_of
from streamdpc_connectors.streams.stream import Stream

try:
    from quixstreams import State, message_context
    from quixstreams.dataframe import StreamingDataFrame
except ImportError as error:
    raise ImportError("this needs Quix Streams: pip install 'streamdpc[quix]'") from error

__all__ = ["score"]

logger = logging.getLogger("streamdpc")


def score(
    sdf: StreamingDataFrame,
    detector: DPCDetector | None = None,
    layout: Layout | None = None,
    *,
    max_streams: int = 1000,
    on_bad_record: Callable[[Any, str], None] | None = None,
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
        How many detectors stay in memory. Others are rebuilt from the store when they are needed.
    on_bad_record
        Called with the value and the reason for each message that is no row. By default it is
        logged. Either way it is skipped.
    """
    layout = layout or Layout()
    if layout.key_field:
        raise ValueError("a stream is a message key here: use sdf.group_by, as docs/kafka.md shows")
    step = _Step(
        detector or DPCDetector(), layout, whole("max_streams", max_streams, 1), on_bad_record
    )
    return sdf.apply(step.take, stateful=True, metadata=True, expand=True)


class _Step:
    def __init__(
        self,
        detector: DPCDetector,
        layout: Layout,
        max_streams: int,
        on_bad_record: Callable[[Any, str], None] | None,
    ) -> None:
        self.detector, self.layout = detector.clone(), layout
        self.max_streams, self.on_bad_record = max_streams, on_bad_record
        self.settings = settings_of(detector, layout)
        self.reader = RowReader(layout)
        self.cache: OrderedDict[tuple[str, int, str | None], Journal] = OrderedDict()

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
            row = command or self.reader.read(fields)
            journal = self._journal((context.topic, context.partition, name), context.offset, state)
            return [origin | record for record in journal.take(row, timestamp, state)]
        except BadRecord as error:
            if self.on_bad_record:
                self.on_bad_record(value, str(error))
            else:
                logger.warning("%s[%d] offset %d: %s; skipped", *origin.values(), error)
            return []

    def _journal(self, place: tuple[str, int, str | None], offset: int, state: State) -> Journal:
        journal = self.cache.get(place)
        if journal is None or not journal.matches(state):
            name = place[2]
            try:
                blank = Stream(name, self.detector.clone(), self.layout, f"{place[1]}/{offset + 1}")
                journal = self.cache[place] = Journal(blank, self.settings, state)
            except StateError as error:
                way_on = "A new consumer_group starts afresh"
                raise StateError(f"key {name!r}: {error}. {way_on}") from None
        self.cache.move_to_end(place)
        if len(self.cache) > self.max_streams:
            self.cache.popitem(last=False)
        return journal
