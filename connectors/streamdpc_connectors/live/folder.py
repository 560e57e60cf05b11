"""A local folder as a source's place for bytes.

state       a snapshot: the length of its head (u64), the head, and the body
orders/     control messages that `streamdpc accept` and `rebaseline` have left
"""

import os
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from streamdpc import StateError
from streamdpc.hosting import write_atomically
from streamdpc_connectors.streams import control
from streamdpc_connectors.streams.host import Host, logger
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.messages import decode
from streamdpc_connectors.streams.plan import OtherSettings, require_same
from streamdpc_connectors.streams.saved import CHUNK_BYTES, Saved, locked
from streamdpc_connectors.streams.snapshot import streams_in
from streamdpc_connectors.streams.stream import Stream

_LENGTH = struct.Struct("<Q")
# After a checkpoint, the next waits this many times as long as it took, whatever the interval.
REST = 4


class Folder:
    def __init__(self, path: str | Path, checkpoint_interval: float = 60) -> None:
        self.path, self._interval = Path(path), checkpoint_interval
        self._state, self._orders = self.path / "state", self.path / "orders"
        self._due = time.monotonic() + checkpoint_interval

    @contextmanager
    def held(self) -> Iterator[None]:
        if self.path.is_file():
            raise ValueError(f"--state {self.path} is a file, and this command needs a folder")
        self._orders.mkdir(parents=True, exist_ok=True)
        with locked(self._state):
            yield

    def restore(self, host: Host, **fixed: Any) -> dict[str, Any]:
        """Return the values that `save` was given, if any. Those in ``fixed`` must be the same."""
        if not self._state.exists():
            return {}
        with self._opened() as (head, body):
            require_same(head.values, fixed)
            host.restore(head)
            host.add(streams_in(body, host.plan.layout))
            if len(host.streams) != len(host.roster):
                raise StateError("the state has lost some of its streams")
        return head.values

    def streams(self) -> Iterator[Stream]:
        """Yield the streams of the last checkpoint, which needs no lock."""
        with self._opened() as (head, body):
            layout = Layout(**{name: head.settings[name] for name in Layout.__annotations__})
            yield from streams_in(body, layout)

    @contextmanager
    def _opened(self) -> Iterator[tuple[Saved, Iterator[bytes]]]:
        try:
            with self._state.open("rb") as file:
                (length,) = _LENGTH.unpack(file.read(_LENGTH.size).ljust(_LENGTH.size, b"\0"))
                head = Saved(file.read(min(length, os.fstat(file.fileno()).st_size)))
                yield head, iter(lambda: file.read(CHUNK_BYTES), b"")
        except StateError as error:
            way_on = "Keep the old value, or begin" if isinstance(error, OtherSettings) else "Begin"
            raise StateError(f"{self._state}: {error}. {way_on} a new --state") from None

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, host: Host, **values: Any) -> None:
        """Leave either the last checkpoint or this one, whenever the process or the power stops."""
        began, snapshot = time.monotonic(), host.begin_snapshot(**values)
        with (part := self.path / "state.part").open("wb") as file:
            file.write(_LENGTH.pack(len(snapshot.head)) + snapshot.head)
            file.writelines(iter(lambda: snapshot.read(CHUNK_BYTES), b""))
            sync(file)
        host.snapshot = None
        part.replace(self._state)
        self.sync_names()
        self._due = time.monotonic() + max(self._interval, REST * (time.monotonic() - began))

    def sync_names(self) -> None:
        if os.name == "posix":
            os.fsync(handle := os.open(self.path, os.O_RDONLY))
            os.close(handle)

    def leave_order(self, command: str, key: str | None) -> None:
        if not self._orders.is_dir():
            raise ValueError(f"{self.path} is no state folder of `streamdpc mqtt` or `prometheus`")
        path = self._orders / f"{time.time_ns()}.json"
        write_atomically(path, control.message(command, key))
        path.chmod(0o644)  # the source may run as another user

    @property
    def has_orders(self) -> bool:
        return any(self._orders.glob("[0-9]*.json"))

    @contextmanager
    def orders(self, host: Host) -> Iterator[None]:
        """Carry out any that have been left. They are removed after the block, which must save."""
        paths = sorted(self._orders.glob("[0-9]*.json"))
        for path in paths:
            try:
                fields = decode(path.read_bytes())
                if command := control.command_in(fields):
                    host.order(command, control.target(fields, None))
            except ValueError as error:
                logger.warning("%s: %s", path, error)
        yield
        for path in paths:
            path.unlink()


def sync(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())
