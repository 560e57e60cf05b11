"""The messages since the last checkpoint, on disk. Only what is here is acknowledged.

Each write is a frame: its length and CRC-32 (u32 each), and then some entries. An entry is
`_ENTRY`, the key, the name and the payload.
"""

import shutil
import struct
import zlib
from collections.abc import Iterator, Sequence
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from streamdpc.hosting import understood
from streamdpc_connectors.live.folder import sync
from streamdpc_connectors.streams.host import logger

_FRAME = struct.Struct("<II")
_ENTRY = struct.Struct("<BQqQHHI")  # kind, position, milliseconds, mark, and the three lengths


class Kind(IntEnum):
    READING = 0
    RETAINED = 1
    CONTROL = 2
    TICK = 3  # of the clock, which closes the rows of a stream that has gone quiet
    DELIVERED = 4  # the broker has the output of all entries up to this position


class Entry(NamedTuple):
    kind: int
    position: int
    milliseconds: int = 0
    mark: int = 0  # tells a message that the broker sends again
    key: str | None = None
    name: str | None = None
    payload: bytes = b""


class Journal:
    def __init__(self, path: Path) -> None:
        self._path, self._file = path, path.open("a+b")

    def read(self) -> Iterator[Entry]:
        """Yield the entries, and cut off a last write that was left unfinished."""
        file, good, size = self._file, 0, self._path.stat().st_size
        file.seek(0)
        while len(head := file.read(_FRAME.size)) == _FRAME.size:
            length, checksum = _FRAME.unpack(head)
            if not length or zlib.crc32(frame := file.read(min(length, size))) != checksum:
                break
            with understood():
                entries = list(_entries(frame))
            yield from entries
            good = file.tell()
        if good < size:
            copy = shutil.copy(self._path, self._path.with_suffix(".cut"))
            logger.warning(
                "%s ends in %d bytes that were unfinished or are damaged; %s keeps them",
                *(self._path, size - good, copy),
            )
            file.truncate(good)

    def append(self, entries: Sequence[Entry]) -> None:
        parts: list[bytes] = []
        for kind, position, milliseconds, mark, key, name, payload in entries:
            texts = (key or "").encode(), (name or "").encode(), payload
            parts += _ENTRY.pack(kind, position, milliseconds, mark, *map(len, texts)), *texts
        frame = b"".join(parts)
        self._file.write(_FRAME.pack(len(frame), zlib.crc32(frame)) + frame)
        sync(self._file)

    def clear(self) -> None:
        self._file.truncate(0)

    def close(self) -> None:
        self._file.close()


def _entries(frame: bytes) -> Iterator[Entry]:
    at = 0
    while at < len(frame):
        kind, position, milliseconds, mark, *lengths = _ENTRY.unpack_from(frame, at)
        at, texts = at + _ENTRY.size, []
        for length in lengths:
            texts.append(frame[at : (at := at + length)])
        key, name = (text.decode() or None for text in texts[:2])
        yield Entry(kind, position, milliseconds, mark, key, name, texts[2])
