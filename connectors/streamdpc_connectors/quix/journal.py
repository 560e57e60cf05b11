"""Keep one stream in a key-value store, as a rare snapshot and the rows since.

    streamdpc/chunk/<i>   the snapshot, in pieces
    streamdpc/page/<i>    rows since then, a line of JSON each
    streamdpc/head        `_HEAD`, then the rows that do not yet fill a page

A step with a name has `streamdpc:<name>` in place of `streamdpc`.

Most rows rewrite the head alone. It names its writer and counts the rows, so the stream in memory
is the stored one exactly while the stored head is the one that it last wrote.
"""

import json
import logging
import os
import struct
from contextlib import suppress
from math import inf, isfinite
from typing import Any, Protocol

import orjson

from streamdpc import StateError
from streamdpc.hosting import FORMAT_VERSION, check_version
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.host import Host
from streamdpc_connectors.streams.records import Record
from streamdpc_connectors.streams.rows import Row
from streamdpc_connectors.streams.saved import CHUNK_BYTES, Saved, chunks_of

logger = logging.getLogger("streamdpc")

_SNAPSHOT_EVERY = 2000  # messages; a restore replays at most this many
_VISITORS_SNAPSHOT_EVERY = 30  # for a stream that is restored for each message
# Each page is a message of the store's changelog, and each commit rewrites up to one in the head.
_PAGE_BYTES = 4096
_HEAD = struct.Struct("<I8sQII")  # format version, writer, messages ever, pages, chunks
_KEYS = (b"head", b"page/", b"chunk/")


class Store(Protocol):
    def get_bytes(self, key: Any) -> bytes | None: ...
    def set_bytes(self, key: Any, value: bytes) -> None: ...


class Journal:
    def __init__(self, host: Host, key: str | None, store: Store, name: str) -> None:
        """Restore into an empty host the stream that ``store`` holds, or else begin one."""
        self.host, self._key, self.is_visitor = host, key, False
        stem = f"streamdpc{name and ':'}{name}/".encode()
        self._head_key, self._page_key, self._chunk_key = (stem + k for k in _KEYS)
        self._writer = os.urandom(8)
        self._messages = self._pages = self._chunks = 0
        self._since_snapshot = inf
        self._tail = b""
        self._head = store.get_bytes(self._head_key)
        if self._head is not None:
            self._restore(self._head, store)
        elif store.get_bytes(self._chunk_key + b"0") is not None:
            logger.warning("key %r: the store has lost its state, so it warms up afresh", key)
        self.stream = host.open(key)

    def matches(self, store: Store) -> bool:
        return store.get_bytes(self._head_key) == self._head

    def take(self, row: Row | str, timestamp_ms: int, store: Store) -> list[Record]:
        """Write a row down, then score it. Text is a command."""
        line = _line(timestamp_ms, row)
        every = _VISITORS_SNAPSHOT_EVERY if self.is_visitor else _SNAPSHOT_EVERY
        if self._since_snapshot >= every:
            self._snapshot(store)
        self._messages += 1
        self._since_snapshot += 1
        self._tail += line
        if len(self._tail) >= _PAGE_BYTES:
            store.set_bytes(self._page_key + b"%d" % self._pages, self._tail)
            self._pages, self._tail = self._pages + 1, b""
        counts = self._messages, self._pages, self._chunks
        self._head = _HEAD.pack(FORMAT_VERSION, self._writer, *counts) + self._tail
        store.set_bytes(self._head_key, self._head)
        return self._apply(row, timestamp_ms)

    def _apply(self, row: Row | str, timestamp_ms: int) -> list[Record]:
        if isinstance(row, str):
            try:
                logger.info("stream %.80r %s", self._key, self.host.obey(row, self._key))
            except ValueError as error:
                raise BadRecord(str(error)) from None
            return []
        return self.host.take_row(self._key, row, timestamp_ms)

    def _snapshot(self, store: Store) -> None:
        chunks = chunks_of(self.host.to_bytes(messages=self._messages))
        for i, chunk in enumerate(chunks):
            store.set_bytes(self._chunk_key + b"%d" % i, chunk)
        self._chunks, self._pages, self._tail = len(chunks), 0, b""
        self._since_snapshot = 0

    def _restore(self, head: bytes, store: Store) -> None:
        version, _, self._messages, self._pages, self._chunks = _HEAD.unpack_from(head)
        check_version(version)
        self._tail = head[_HEAD.size :]
        saved = Saved(_joined(store, self._chunk_key, self._chunks))
        self.host.restore(saved)
        lines = (_joined(store, self._page_key, self._pages) + self._tail).splitlines()
        if saved.values["messages"] + len(lines) != self._messages:
            raise StateError("the store has lost rows since the last snapshot")
        for timestamp_ms, row in map(json.loads, lines):
            with suppress(BadRecord):  # it was reported the first time
                # Format 1 wrote null for a new baseline.
                self._apply(
                    Row(*row) if isinstance(row, list) else row or "rebaseline", timestamp_ms
                )
        self.host.take_news()  # and so were these
        self._since_snapshot = len(lines)
        if self.host.take_new_plan():
            self._since_snapshot = inf  # so that no row is replayed under the old ones


def _joined(store: Store, key: bytes, count: int) -> bytes:
    return b"".join(store.get_bytes(key + b"%d" % i) or b"" for i in range(count))


def _line(timestamp_ms: int, row: Row | str) -> bytes:
    if isinstance(row, Row) and not isfinite(
        sum(row.readings.values())
    ):  # orjson would write null for these
        line = json.dumps([timestamp_ms, row], default=str).encode()
    else:
        line = orjson.dumps(
            [timestamp_ms, tuple(row) if isinstance(row, Row) else row], default=str
        )
    if len(line) > CHUNK_BYTES:
        raise BadRecord(f"longer than the limit of {CHUNK_BYTES} bytes once flattened")
    return line + b"\n"
