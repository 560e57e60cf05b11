"""Score each key of a Quix Streams dataframe with its own detector.

Quix decodes state on every read, so the live detector stays in memory. The store holds a rare
snapshot, the rows since, and a small head that is rewritten for every row. The head names its
writer and counts the rows, and a cached detector is used only while the stored head is the one
that it last wrote. After a failed checkpoint the head is older, and after the partition has been
elsewhere it is another writer's: either way the detector is rebuilt from the store.
"""

import json
import logging
import os
import struct
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from math import isfinite
from typing import Any

import orjson

from streamdpc import DPCDetector, StateError
from streamdpc._checks import whole
from streamdpc_connectors import control
from streamdpc_connectors.errors import BadRecord
from streamdpc_connectors.layout import Layout
from streamdpc_connectors.messages import decode, flatten
from streamdpc_connectors.records import Record
from streamdpc_connectors.rows import Row, RowReader
from streamdpc_connectors.saved import pack_streams, settings_of, unpack_streams
from streamdpc_connectors.stream import Stream

try:
    from quixstreams import State, message_context
    from quixstreams.dataframe import StreamingDataFrame
except ImportError as error:
    raise ImportError("this needs Quix Streams: pip install 'streamdpc[quix]'") from error

__all__ = ["score"]

logger = logging.getLogger("streamdpc")

_SNAPSHOT_EVERY = 2000  # messages; a rebuild replays at most this many
_PAGE_ROWS = 8  # rows that share a key of the store, and so a message of its changelog
_CHUNK_BYTES = 512 * 1024  # under Kafka's default limit on a message
_HEAD = struct.Struct("<8sQII")  # writer, messages ever, pages since the snapshot, its chunks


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
        raise ValueError(f"use sdf.group_by({layout.key_field!r}) in place of key_field")
    step = _Step(
        detector or DPCDetector(), layout, whole("max_streams", max_streams, 1), on_bad_record
    )
    return sdf.apply(step.take, stateful=True, metadata=True, expand=True)


@dataclass
class _Live:
    stream: Stream
    messages: int = 0
    pages: int = 0
    chunks: int = 0
    page: list[bytes] = field(default_factory=list)
    writer: bytes = field(default_factory=lambda: os.urandom(8))
    head: bytes | None = None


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
        self.cache: OrderedDict[tuple[str, int, str | None], _Live] = OrderedDict()

    def take(
        self, value: Any, key: Any, timestamp: int, headers: Any, state: State
    ) -> list[Record]:
        if value is None:  # a tombstone
            return []
        context, name = message_context(), control.key_text(key)
        origin = {"topic": context.topic, "partition": context.partition, "offset": context.offset}
        try:
            fields = decode(value) if isinstance(value, (bytes, str)) else flatten(value)
            if control.is_control(fields) and control.target(fields, name) != name:
                return []
            row = None if control.is_control(fields) else self.reader.read(fields)
            live = self._live((context.topic, context.partition, name), state)
            self._store(live, row, timestamp, state)
            return [origin | record for record in _apply(live.stream, row, timestamp)]
        except BadRecord as error:
            if self.on_bad_record:
                self.on_bad_record(value, str(error))
            else:
                logger.warning("%s[%d] offset %d: %s; skipped", *origin.values(), error)
            return []

    def _live(self, place: tuple[str, int, str | None], state: State) -> _Live:
        head = state.get_bytes("streamdpc/head")
        live = self.cache.get(place)
        if live is None or live.head != head:
            live = self.cache[place] = self._rebuild(place[2], head, state)
            if len(self.cache) > self.max_streams:
                self.cache.popitem(last=False)
        self.cache.move_to_end(place)
        return live

    def _rebuild(self, name: str | None, head: bytes | None, state: State) -> _Live:
        if head is None:
            if state.get_bytes("streamdpc/chunk/0") is not None:
                logger.warning("key %r: the store has lost its state, so it warms up afresh", name)
            return _Live(Stream(name, self.detector.clone(), self.layout))
        _, messages, pages, chunks = _HEAD.unpack(head)
        data = b"".join(state.get_bytes(f"streamdpc/chunk/{i}", b"") for i in range(chunks))
        try:
            (stream,), values = unpack_streams(data, self.settings, self.layout)
        except StateError as error:
            raise StateError(f"key {name!r}: {error}. A new consumer_group starts afresh") from None
        live = _Live(stream, values["messages"], pages, chunks, head=head)
        for i in range(pages):
            live.page = state.get_bytes(f"streamdpc/page/{i}", b"").splitlines()
            del live.page[messages - live.messages :]
            for line in live.page:
                timestamp, row = json.loads(line)
                with suppress(BadRecord):  # it was reported the first time
                    _apply(stream, row and Row(*row), timestamp)
            live.messages += len(live.page)
        if live.messages != messages:
            raise StateError(f"key {name!r}: the store has lost rows since the last snapshot")
        return live

    def _store(self, live: _Live, row: Row | None, timestamp: int, state: State) -> None:
        """Write the row down before it is applied."""
        line = _line(timestamp, row)
        if len(line) > _CHUNK_BYTES:
            raise BadRecord(f"longer than the limit of {_CHUNK_BYTES} bytes once flattened")
        if live.messages % _SNAPSHOT_EVERY == 0:
            data = pack_streams([live.stream], self.settings, messages=live.messages)
            starts = range(0, len(data), _CHUNK_BYTES)
            for i, start in enumerate(starts):
                state.set_bytes(f"streamdpc/chunk/{i}", data[start : start + _CHUNK_BYTES])
            live.chunks, live.pages = len(starts), 0
        full = len(live.page) == _PAGE_ROWS or sum(map(len, live.page)) + len(line) > _CHUNK_BYTES
        if full or not live.pages:
            live.page, live.pages = [], live.pages + 1
        live.page.append(line)
        live.messages += 1
        live.head = _HEAD.pack(live.writer, live.messages, live.pages, live.chunks)
        state.set_bytes(f"streamdpc/page/{live.pages - 1}", b"\n".join(live.page))
        state.set_bytes("streamdpc/head", live.head)


def _line(timestamp: int, row: Row | None) -> bytes:
    line = orjson.dumps([timestamp, row and tuple(row)], default=str)
    if row and not isfinite(sum(row.readings.values())):  # orjson would write null for these
        line = json.dumps([timestamp, row], default=str).encode()
    return line


def _apply(stream: Stream, row: Row | None, timestamp: int) -> list[Record]:
    if row is None:
        stream.detector.rebaseline()
        return []
    return stream.take(row, timestamp)
