"""Decide which streams have a place in memory, when there are too many for all.

Evicting the least recently seen for each newcomer would warm nobody up once the keys take turns.
So a newcomer takes a place only from a stream that looks gone: one that has said nothing while the
newcomer sent more messages than it would take to get that stream back to where it is.

Every decision follows from the order of the messages alone, so a replay repeats it.
"""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import astuple, dataclass
from typing import Any, Generic, TypeVar
from zlib import crc32

Key = TypeVar("Key", bound=Hashable)

BUDGET_BYTES = 2 * 1024**3
_MOST_WAITING = 20_000


def grown_bytes(n_channels: int, window_size: int) -> int:
    """Estimate a grown stream's memory. It is not measured, since every worker must agree."""
    return 300_000 + 100 * window_size + n_channels * (12_000 + 12 * window_size)


@dataclass(slots=True)
class _Place:
    messages: int = 0
    heard: int = 0  # the roster's count of messages at its latest
    size: int = 0


class Roster(Generic[Key]):
    """Keeps ``max_streams`` streams, or with None as many as fit in `BUDGET_BYTES`."""

    def __init__(self, max_streams: int | None, warmup: int, window_size: int) -> None:
        self.max_streams, self._warmup, self._window_size = max_streams, warmup, window_size
        # Each is in the order in which they were last heard.
        self._young: OrderedDict[Key, _Place] = OrderedDict()
        self._warm: OrderedDict[Key, _Place] = OrderedDict()
        # By a key's checksum, against the young and the warm: since when it counts, and its count.
        self._waiting: OrderedDict[int, list[list[int]]] = OrderedDict()
        self._messages = self._bytes = 0

    def __len__(self) -> int:
        return len(self._young) + len(self._warm)

    @property
    def limit(self) -> str:
        if self.max_streams is None:
            return f"the {len(self)} streams that fit in {BUDGET_BYTES / 1024**3:g} GiB"
        return f"the limit of {self.max_streams} streams"

    def admit(self, key: Key, n_channels: int) -> list[Key] | None:
        """Return the streams that must go for a newcomer, or None if it has to do without."""
        if self._fits(1, grown_bytes(n_channels, self._window_size)):
            return []
        self._messages += 1
        name = crc32(ascii(key).encode())
        claims = self._waiting.pop(name, None) or [[0, 0], [0, 0]]
        for places, claim in zip((self._young, self._warm), claims, strict=True):
            if places:
                other, place = next(iter(places.items()))
                if place.heard >= claim[0]:
                    claim[:] = self._messages, 0
                claim[1] += 1
                if claim[1] > min(place.messages, self._warmup):
                    return [other]
        self._waiting[name] = claims
        if len(self._waiting) > _MOST_WAITING:
            self._waiting.popitem(last=False)
        return None

    def hear(self, key: Key, n_channels: int, is_warm: bool) -> None:
        """Note a message of a stream that has a place, or has just been admitted."""
        place = self._warm.pop(key, None) or self._young.pop(key, None) or _Place()
        size = grown_bytes(n_channels, self._window_size)
        self._messages += 1
        self._bytes += size - place.size
        place.messages = max(place.messages + 1, self._warmup * is_warm)
        place.heard, place.size = self._messages, size
        (self._warm if is_warm else self._young)[key] = place

    def surplus(self) -> list[Key]:
        """Return the next stream to go, if streams have widened or the limit has fallen."""
        return [] if self._fits(0, 0) else [next(iter(self._young or self._warm))]

    def remove(self, key: Key) -> None:
        self._bytes -= (self._young.pop(key, None) or self._warm.pop(key)).size

    def _fits(self, more_streams: int, more_bytes: int) -> bool:
        if self.max_streams is None:
            return self._bytes + more_bytes <= BUDGET_BYTES or len(self) + more_streams == 1
        return len(self) + more_streams <= self.max_streams

    def capture(self) -> dict[str, Any]:
        young, warm = (
            [(key, *astuple(place)) for key, place in places.items()]
            for places in (self._young, self._warm)
        )
        waiting = list(self._waiting.items())
        return {"young": young, "warm": warm, "waiting": waiting, "messages": self._messages}

    def restore(self, saved: dict[str, Any]) -> None:
        for places, name in ((self._young, "young"), (self._warm, "warm")):
            places.update((key, _Place(*numbers)) for key, *numbers in saved[name])
            self._bytes += sum(place.size for place in places.values())
        self._waiting, self._messages = OrderedDict(saved["waiting"]), saved["messages"]
