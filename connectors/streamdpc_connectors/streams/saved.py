"""Save many streams together with the settings that made them."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from streamdpc import DPCDetector, StateError
from streamdpc.hosting import arguments_of, pack, understood, unpack
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.stream import Stream

CHUNK_BYTES = 512 * 1024  # half of Kafka's default limit on a message
_KIND = "set of streams"


def pack_streams(
    streams: Iterable[Stream],
    settings: Mapping[str, Any],
    more: Mapping[str, np.ndarray] | None = None,
    **values: Any,
) -> bytes:
    arrays = {str(i): np.frombuffer(s.to_bytes(), np.uint8) for i, s in enumerate(streams)}
    return pack(_KIND, {"settings": settings, **values}, {**arrays, **(more or {})})


class Saved:
    """What `pack_streams` wrote, once it has been found whole."""

    @understood()
    def __init__(self, data: bytes) -> None:
        self.values, self._arrays = unpack(_KIND, data)
        # Arguments that the release which saved it did not have take their defaults.
        newer = {"message_time": False, "keys": [], "history": None, "cleaned": False}
        self.settings = arguments_of(DPCDetector()) | newer | self.values["settings"]

    def streams(self, layout: Layout) -> list[Stream]:
        return [
            Stream.from_bytes(a.tobytes(), layout) for n, a in self._arrays.items() if n.isdigit()
        ]


def chunks_of(data: bytes, size: int = CHUNK_BYTES) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other runs off a state file. The lock is a file beside it: saving replaces it."""
    try:
        held = FileLock(f"{path.resolve()}.lock").acquire(timeout=0)
    except Timeout:
        raise StateError(f"{path} is locked, since another run is using it") from None
    with held:
        yield
