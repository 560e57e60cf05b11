"""What a host makes its streams from."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

from streamdpc import DPCDetector, StateError
from streamdpc.hosting import CHANGEABLE, arguments_of, detector_with, whole
from streamdpc_connectors.streams.history import History
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.rows import RowReader
from streamdpc_connectors.streams.stream import Stream

Keys = Mapping[str, Mapping[str, Any]]

# These may differ from one run to the next, as may those of the detector's that are `CHANGEABLE`.
_FREE = ("max_streams", "idle_timeout", "keys", "history", "cleaned")


class OtherSettings(StateError):
    """The state is whole, but was saved under settings that cannot change."""


@dataclass(frozen=True)
class Plan:
    """``keys`` has detector arguments by a pattern of keys. Where several match, the last wins.

    With no ``idle_timeout`` no stream is ever evicted.
    """

    detector: DPCDetector = field(default_factory=DPCDetector)
    layout: Layout = field(default_factory=Layout)
    keys: Keys = field(default_factory=dict)
    history: History | None = None
    max_streams: int | None = None
    idle_timeout: float | None = None
    cleaned: bool = False

    def __post_init__(self) -> None:
        if self.max_streams is not None:
            whole("max_streams", self.max_streams, 1)
        _ = self.settings  # which checks them

    @cached_property
    def reader(self) -> RowReader:
        return RowReader(self.layout)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """All that the scores depend on besides the messages, as it reads back from JSON."""
        layout = self.layout
        settings = arguments_of(self.detector) | asdict(layout)
        settings.update(ignore=sorted(layout.ignore), columns=sorted(layout.columns))
        settings.update(max_streams=self.max_streams, idle_timeout=self.idle_timeout)
        settings["keys"] = [[pattern, self._plain(pattern)] for pattern in self.keys]
        settings["history"] = self.history and self.history.digest
        settings["cleaned"] = self.cleaned
        return json.loads(json.dumps(settings, default=int))

    def _plain(self, pattern: str) -> dict[str, Any]:
        try:
            arguments = arguments_of(self.detector.clone(dict(self.keys[pattern])))
        except (TypeError, ValueError) as error:
            raise ValueError(f"the settings for the keys {pattern!r}: {error}") from None
        return {name: arguments[name] for name in self.keys[pattern]}

    @cached_property
    def _arguments(self) -> dict[str, Any]:
        return {name: self.settings[name] for name in arguments_of(self.detector)}

    def arguments_for(self, key: str | None) -> dict[str, Any]:
        arguments = self._arguments
        for pattern, own in self.settings["keys"] if key is not None else ():
            if fnmatchcase(key or "", pattern):
                arguments = arguments | own
        return arguments

    def new_stream(self, key: str | None, origin: str = "") -> Stream:
        return Stream(key, detector_with(self.arguments_for(key)), self.layout, origin)

    def require_fit(self, stream: Stream) -> None:
        """Refuse a saved stream whose key now calls for another kind of detector."""
        try:
            require_same(arguments_of(stream.detector), lasting(self.arguments_for(stream.key)))
        except OtherSettings as error:
            raise OtherSettings(f"stream {stream.key!r:.80}: {error}") from None

    def as_saved(self, saved: Mapping[str, Any]) -> "Plan":
        """Return the plan under which state was saved, as far as that can be had."""
        if all(saved.get(name, value) == value for name, value in self.settings.items()):
            return self
        base, keys = {name: saved[name] for name in self._arguments}, {}
        for pattern, own in saved["keys"]:
            detector = detector_with(base | own)
            keys[pattern] = {name: getattr(detector, name) for name in own}
        limits = {n: saved[n] for n in ("max_streams", "idle_timeout", "cleaned") if n in saved}
        history = self.history if saved["history"] else None
        return replace(self, detector=detector_with(base), keys=keys, history=history, **limits)


def lasting(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that cannot change once there is state."""
    return {name: value for name, value in settings.items() if name not in (*CHANGEABLE, *_FREE)}


def require_same(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Raise an error that names each setting that differs. One that was not saved cannot."""
    changes = [
        f"{name} was {saved[name]!r} and is now {value!r}"
        for name, value in wanted.items()
        if saved.get(name, value) != value
    ]
    if changes:
        raise OtherSettings(f"the state was saved under other settings: {'; '.join(changes)}")
