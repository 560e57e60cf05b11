"""Save many streams together with the settings that made them."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from streamdpc import DPCDetector, StateError
from streamdpc.hosting import CHANGEABLE, arguments_of, pack, unpack
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.stream import Stream

CHUNK_BYTES = 512 * 1024  # half of Kafka's default limit on a message
_KIND = "set of streams"


class OtherSettings(StateError):
    """The state is whole, but was saved under settings that cannot change."""


def settings_of(detector: DPCDetector, layout: Layout, **others: Any) -> dict[str, Any]:
    """Return all that a stream's scores depend on, as it reads back from JSON."""
    settings = {**arguments_of(detector), **asdict(layout), **others}
    settings.update(ignore=sorted(layout.ignore), columns=sorted(layout.columns))
    return json.loads(json.dumps(settings))


def lasting(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that cannot change once there is state."""
    changeable = (*CHANGEABLE, "max_streams", "idle_timeout")
    return {name: value for name, value in settings.items() if name not in changeable}


def require_same(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Raise an error that names each setting that differs. One that was not saved cannot."""
    changes = [
        f"{name} was {saved[name]!r} and is now {value!r}"
        for name, value in wanted.items()
        if saved.get(name, value) != value
    ]
    if changes:
        raise OtherSettings(f"the state was saved under other settings: {'; '.join(changes)}")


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

    def __init__(self, data: bytes) -> None:
        self.values, self._arrays = unpack(_KIND, data)
        # Arguments that the release which saved it did not have take their defaults.
        self.settings = (
            arguments_of(DPCDetector()) | {"message_time": False} | self.values["settings"]
        )

    def streams(self, settings: Mapping[str, Any], layout: Layout) -> list[Stream]:
        require_same(self.settings, settings)
        return [
            Stream.from_bytes(a.tobytes(), layout) for n, a in self._arrays.items() if n.isdigit()
        ]


def chunks_of(data: bytes, size: int = CHUNK_BYTES) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]
