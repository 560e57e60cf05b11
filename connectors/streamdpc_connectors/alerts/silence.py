"""A live stream that stops sending is an incident too. Only the wall clock can tell."""

import threading
import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from streamdpc import Incident
from streamdpc_connectors.alerts.outbox import Outbox
from streamdpc_connectors.streams.idleness import PAUSE_DECAY, is_silence
from streamdpc_connectors.streams.times import format_time

_FEWEST_PAUSES = 3  # until then its pace is not known


class _Silence(Incident):
    def __str__(self) -> str:
        return "no rows came"


class Silences:
    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._open: dict[str | None, Incident] = {}

    def update(self, streams: Iterable[tuple[str | None, float, bool]]) -> None:
        """Take each stream's key, the seconds since its last row, and whether that is odd."""
        for key, seconds, is_silent in streams:
            now = time.time()
            if is_silent and key not in self._open:
                start, end = (format_time(round(t) * 10**6) for t in (now - seconds, now))
                name = f"{'' if key is None else f'{key}/'}silent-{now - seconds:.0f}"
                about: Any = 0, 1.0, "silent", [], 0, 0.0, seconds, "major", end
                self._open[key] = _Silence(name, key, "open", start, end, *about)
                self._outbox.tell([self._open[key]])
            elif key in self._open and not is_silent:
                end = format_time(round(now - seconds) * 10**6)
                self._outbox.tell([replace(self._open.pop(key), state="closed", end=end)])


class Watch:
    """Looks for silences from a thread, for a source that blocks while it waits for rows."""

    def __init__(self, outbox: Outbox) -> None:
        self._silences, self._closed = Silences(outbox), threading.Event()
        self._heard: dict[str | None, tuple[float, float, int]] = {}  # when, its pause, how often

    def hear(self, key: str | None) -> None:
        if not self._heard:
            threading.Thread(target=self._look, daemon=True).start()
        now = time.monotonic()
        last, pause, count = self._heard.get(key, (now, 0.0, 0))
        self._heard[key] = now, max(now - last, PAUSE_DECAY * pause), count + 1

    def close(self) -> None:
        self._closed.set()

    def _look(self) -> None:
        while not self._closed.wait(0.25):
            now = time.monotonic()
            self._silences.update(
                (key, now - last, is_silence(now - last, pause))
                for key, (last, pause, count) in self._heard.copy().items()
                if count > _FEWEST_PAUSES
            )
