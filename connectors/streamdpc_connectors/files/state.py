"""The streams of a run over files, and the file that keeps them from one run to the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from streamdpc import DPCDetector, StateError
from streamdpc.hosting import (
    CHANGEABLE,
    arguments_of,
    channels_of,
    detector_from_bytes,
    detector_to_bytes,
    detector_with,
    kind_of,
    unpack,
    write_atomically,
)
from streamdpc_connectors.files.seen import Seen
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.saved import OtherSettings, Saved, pack_streams, require_same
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
    ) -> None:
        self.template, self.fields, self.reading = DPCDetector(**settings), fields, reading
        self.path, self.seen = path, Seen()
        self.streams: dict[str | None, Stream] = {}
        if path and path.exists():
            try:
                self._load(path.read_bytes(), settings)
            except StateError as error:
                raise StateError(f"{path}: {error}") from None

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
            settings = arguments_of(self.template) | _shape(layout)
            data = pack_streams(self.streams.values(), settings, arrays, files=notes)
        else:
            detector = self.streams[None].detector if self.streams else self.template
            data = detector_to_bytes(detector, {"files": notes}, arrays)
        write_atomically(self.path, data)

    def _load(self, data: bytes, settings: dict[str, Any]) -> None:
        kind = kind_of(data)
        values, arrays = unpack(kind, data)
        if kind == "detector":
            detector = detector_from_bytes(data)
            saved = arguments_of(detector) | _shape(Layout())
        else:
            several = Saved(data)
            saved = several.settings
        notes = values.get("files") or {
            "fields": {n: saved.get(n) for n in _SHAPING},
            "reading": {},
        }
        self.fields, self.reading = notes["fields"] | self.fields, notes["reading"] | self.reading
        if "seen" in notes:
            self.seen.restore(notes["seen"], arrays)

        given = {name: v for name, v in arguments_of(self.template).items() if name in settings}
        fixed = {name: value for name, value in given.items() if name not in CHANGEABLE}
        layout = self.layout
        try:
            require_same(saved, fixed | _shape(layout))
        except OtherSettings as error:
            raise OtherSettings(f"{error}. Keep the old value, or begin a new --state") from None
        streams = (
            [Stream(None, detector, layout)] if kind == "detector" else several.streams({}, layout)
        )
        self.streams = {stream.key: stream for stream in streams}
        self.template = detector_with({name: saved[name] for name in arguments_of(self.template)})
        for name in settings.keys() & CHANGEABLE:
            for each in (self.template, *(stream.detector for stream in streams)):
                setattr(each, name, settings[name])


def _shape(layout: Layout) -> dict[str, Any]:
    return {name: getattr(layout, name) for name in _SHAPING}


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other runs off a state file. The lock is a file beside it: saving replaces it."""
    try:
        held = FileLock(f"{path.resolve()}.lock").acquire(timeout=0)
    except Timeout:
        raise StateError(f"{path} is locked, since another run is using it") from None
    with held:
        yield
