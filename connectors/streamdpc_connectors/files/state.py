"""The streams of a run over files, and the file that keeps them from one run to the next."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamdpc import DPCDetector, StateError
from streamdpc.hosting import (
    arguments_of,
    channels_of,
    detector_from_bytes,
    detector_to_bytes,
    detector_with,
    kind_of,
    renamed_condition,
    understood,
    unpack,
    write_atomically,
)
from streamdpc_connectors.files.description import Overrides
from streamdpc_connectors.files.guess import respelled
from streamdpc_connectors.files.seen import Seen
from streamdpc_connectors.streams.history import History
from streamdpc_connectors.streams.host import Host
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.plan import Keys, OtherSettings, Plan, lasting, require_same
from streamdpc_connectors.streams.saved import Saved
from streamdpc_connectors.streams.stream import Stream

# The parts of a layout that saved state depends on. The rest may differ from file to file.
_SHAPING = ("key_field", "name_field", "interval", "grace", "fill")


class RunState:
    """``settings`` are the detector arguments that were given, and ``fields`` the layout's.

    Saved state supplies the others, and the ``reading`` flags that were not given.
    """

    def __init__(
        self,
        settings: dict[str, Any],
        fields: dict[str, Any],
        reading: dict[str, Any],
        path: Path | None = None,
        keys: Keys | None = None,
        max_streams: int | None = None,
    ) -> None:
        self.fields, self.reading, self.path, self.seen = fields, reading, path, Seen()
        detector = DPCDetector(**settings)
        self.host = Host(Plan(detector, Layout(), keys or {}, None, max_streams))
        try:
            if path and path.exists():
                self._load(path.read_bytes(), settings)
        except OtherSettings as error:
            way_on = "Keep the old value, or begin a new --state"
            raise OtherSettings(f"{path}: {error}. {way_on}") from None
        except StateError as error:
            raise StateError(f"{path}: {error}") from None
        self.streams, self.template = self.host.streams, self.host.plan.detector
        self.read_by(self.layout)

    def respell(self, channels: Collection[str]) -> None:
        """Take the channels that the detector's flags name in this file's letter case."""
        given = arguments_of(self.template)
        if not self.streams and (own := _respelled(given, channels)) != given:
            self.template = detector_with(own)
            self.host.plan = self.host.wanted = replace(self.host.plan, detector=self.template)

    def start_from(self, history: History) -> None:
        self.host.plan = self.host.wanted = replace(self.host.plan, history=history)

    def read_by(self, layout: Layout) -> None:
        """Each file has a layout of its own, but for the parts that shape the streams."""
        self.host.plan = self.host.wanted = replace(self.host.plan, layout=layout)
        for stream in self.streams.values():
            stream.layout = layout

    @property
    def layout(self) -> Layout:
        return Layout(**self.fields)

    def channels(self) -> set[Any]:
        return {name for stream in self.streams.values() for name in channels_of(stream.detector)}

    def save(self) -> None:
        """Write a lone stream as a plain detector, which `DPCDetector.load` opens too."""
        assert self.path
        (seen, arrays), layout = self.seen.capture(), self.layout
        notes = {"fields": self.fields, "reading": self.reading, "seen": seen}
        if layout.key_field or layout.interval:
            self.read_by(layout)
            data = self.host.to_bytes(arrays, files=notes)
        else:
            detector = self.streams[None].detector if self.streams else self.template
            data = detector_to_bytes(detector, {"files": notes}, arrays)
        write_atomically(self.path, data)

    def _load(self, data: bytes, settings: dict[str, Any]) -> None:
        with understood():
            kind = kind_of(data)
            values, arrays = unpack(kind, data)
            found = detector_from_bytes(data) if kind == "detector" else Saved(data)
            saved = (
                found.settings
                if isinstance(found, Saved)
                else arguments_of(found) | _shape(Layout())
            )
            notes = values.get("files") or {
                "fields": {n: saved.get(n) for n in _SHAPING},
                "reading": {},
            }
            Layout(**notes["fields"]), Overrides(**notes["reading"])  # or the flags get the blame
            if "seen" in notes:
                self.seen.restore(notes["seen"], arrays)
        self.fields, self.reading = notes["fields"] | self.fields, notes["reading"] | self.reading
        self._take(found, saved, self.layout, settings)

    @understood()
    def _take(
        self,
        found: Saved | DPCDetector,
        saved: dict[str, Any],
        layout: Layout,
        settings: Collection[str],
    ) -> None:
        asked = self.host.plan
        require_same(saved, _shape(layout))
        streams = (
            found.streams(layout) if isinstance(found, Saved) else [Stream(None, found, layout)]
        )
        channels = {str(name) for stream in streams for name in channels_of(stream.detector)}
        given = {n: v for n, v in _respelled(asked.settings, channels).items() if n in settings}
        require_same(saved, lasting(given))
        kept = {"keys": saved.get("keys", [])} if not asked.keys else {}
        wanted = asked.settings | {name: saved[name] for name in arguments_of(asked.detector)}
        self.host = Host(asked.as_saved(wanted | kept | given))
        self.host.add(streams)
        for stream in self.host.streams.values():
            stream.follow(detector_with(self.host.plan.arguments_for(stream.key)))


def _respelled(arguments: dict[str, Any], channels: Collection[str]) -> dict[str, Any]:
    own = dict(arguments)
    for name in (name for name in ("kinds", "min_change", "directions") if own[name]):
        own[name] = sorted(
            ([respelled(channel, channels), value] for channel, value in own[name]), key=repr
        )
    if own["off_when"]:
        own["off_when"] = renamed_condition(own["off_when"], lambda name: respelled(name, channels))
    return own


def _shape(layout: Layout) -> dict[str, Any]:
    return {name: getattr(layout, name) for name in _SHAPING}
