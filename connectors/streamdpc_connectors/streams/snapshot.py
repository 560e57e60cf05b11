"""Save a host's streams as they were at one moment, while scoring goes on.

A stream is saved when its turn comes, or just before it next changes if that is sooner. The body is
a run of frames, each a length (u32) and then one stream, compressed with Zstandard.
"""

import struct
from collections.abc import Iterable, Iterator, Mapping

import zstandard

from streamdpc import StateError
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.stream import Stream

_LENGTH = struct.Struct("<I")


class Snapshot:
    def __init__(self, head: bytes, streams: Mapping[str | None, Stream]) -> None:
        self.head = head
        self._unsaved = dict(streams)
        self._body = bytearray()
        self._compressor = zstandard.ZstdCompressor(level=1)

    def secure(self, stream: Stream) -> None:
        """Call this before changing a stream."""
        if self._unsaved.get(stream.key) is stream:
            frame = self._compressor.compress(self._unsaved.pop(stream.key).to_bytes())
            self._body += _LENGTH.pack(len(frame)) + frame

    def holds(self, n_bytes: int) -> bool:
        """Whether that much of the body is saved, and waits to be read."""
        return len(self._body) >= n_bytes

    def read(self, n_bytes: int) -> bytes:
        """Return the next of the body, which is empty at its end."""
        while self._unsaved and not self.holds(n_bytes):
            self.secure(self._unsaved[next(reversed(self._unsaved))])
        part = bytes(self._body[:n_bytes])
        del self._body[:n_bytes]
        return part


def streams_in(parts: Iterable[bytes], layout: Layout) -> Iterator[Stream]:
    """Undo `Snapshot.read`."""
    body, decompressor = bytearray(), zstandard.ZstdDecompressor()
    for part in parts:
        body += part
        while len(body) > _LENGTH.size:
            end = _LENGTH.size + _LENGTH.unpack_from(body)[0]
            if end > len(body):
                break
            try:
                data = decompressor.decompress(body[_LENGTH.size : end])
            except (zstandard.ZstdError, MemoryError) as error:
                raise StateError(f"the state is damaged: {error}") from None
            del body[:end]
            yield Stream.from_bytes(data, layout)
    if body:
        raise StateError("the state is cut short")
