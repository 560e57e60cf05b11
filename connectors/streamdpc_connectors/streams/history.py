"""Rows that are known to be good, from which a new stream starts."""

import hashlib
import logging
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from streamdpc import DPCDetector
from streamdpc.hosting import Array, end_normal, learn_normal
from streamdpc_connectors.streams.notices import Notices


class Stretch(NamedTuple):
    names: list[str]
    values: Array
    seconds: Array


class History:
    """A history with no keys serves every stream that shares a channel with it."""

    def __init__(self, stretches: Mapping[str | None, Sequence[Stretch]]) -> None:
        self._stretches = stretches
        self._notices = Notices(logging.getLogger("streamdpc"))

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for key, stretches in self._stretches.items():
            for names, values, seconds in stretches:
                digest.update(ascii((key, names)).encode() + values.tobytes() + seconds.tobytes())
        return digest.hexdigest()[:12]

    def teach(self, detector: DPCDetector, key: str | None, channels: Collection[str]) -> None:
        """Call this before a stream's first row, which has these channels."""
        stretches = self._stretches.get(key) or self._stretches.get(None, ())
        if not any(name in channels for stretch in stretches for name in stretch.names):
            why = "none of its channels" if stretches else "no rows of it"
            self._notices.warn(why, f"stream {key!r:.80} warms up, since the history has {why}")
            return
        for names, values, seconds in stretches:
            learn_normal(detector, values, names, seconds)
        end_normal(detector)
