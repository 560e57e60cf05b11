"""Tell how long each stream of a host has been idle, though any device's clock may be wrong.

No two devices' timestamps are trusted to agree. Each stream counts the time that passes by its own
stamps, and the host's clock is the furthest that any has counted. A jump counts for little,
and a stamp that goes back for nothing. So a clock that is off by years, or is reset, moves nothing.
"""

from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field
from time import monotonic
from typing import Any

# A stream is silent after this many of its longest recent pauses.
_SILENT_PAUSES, LEAST_SILENCE_SECONDS, PAUSE_DECAY = 3, 30, 0.999
_LONGEST_STEP = 0.1  # of the timeout
# Against a clock that races: an idle stream must also have missed this many turns.
_MISSED_TURNS = 10


def is_silence(seconds: float, longest_pause: float) -> bool:
    return seconds > max(_SILENT_PAUSES * longest_pause, LEAST_SILENCE_SECONDS)


@dataclass(slots=True)
class _Watch:
    stamp: int  # its highest, in milliseconds
    counted: float
    pause: float = 0.0
    clock: float = 0.0  # the host's clock and count of messages, when it was last heard
    message: int = 0
    read_at: float = field(default_factory=monotonic)  # not saved, and decides nothing


class Idleness:
    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self._watches: OrderedDict[str | None, _Watch] = OrderedDict()  # longest idle first
        self._clock, self._leading_stamp, self._messages = 0.0, 0, 0

    def hear(self, key: str | None, stamp: int) -> None:
        if watch := self._watches.get(key):
            self._watches.move_to_end(key)
        else:  # a device that uploads a backlog must not count time that another has counted
            behind = min(max(self._leading_stamp - stamp, 0) / 1000, self.timeout)
            watch = self._watches[key] = _Watch(stamp, self._clock - behind)
        if stamp > watch.stamp:
            step = min((stamp - watch.stamp) / 1000, _LONGEST_STEP * self.timeout)
            watch.stamp, watch.pause = stamp, max(step, PAUSE_DECAY * watch.pause)
            watch.counted += step
            if watch.counted > self._clock:
                self._clock, self._leading_stamp = watch.counted, stamp
        self._messages += 1
        watch.clock, watch.message, watch.read_at = self._clock, self._messages, monotonic()

    def expired(self) -> list[str | None]:
        """Return the longest idle stream, if it is past the timeout."""
        for key, watch in self._watches.items():
            idle = self._clock - watch.clock > self.timeout
            missed = idle and self._messages - watch.message > _MISSED_TURNS * len(self._watches)
            return [key] if missed else []
        return []

    def remove(self, key: str | None) -> None:
        del self._watches[key]

    def silences(self) -> Iterator[tuple[str | None, float, bool]]:
        """Yield, longest first: the seconds since a stream was read, and whether that is odd."""
        now = monotonic()
        for key, watch in self._watches.items():
            yield key, now - watch.read_at, is_silence(now - watch.read_at, watch.pause)

    def capture(self) -> dict[str, Any]:
        watches = [(key, *astuple(watch)[:-1]) for key, watch in self._watches.items()]
        return {"watches": watches, "clock": (self._clock, self._leading_stamp, self._messages)}

    def restore(self, saved: dict[str, Any]) -> None:
        self._watches.update((key, _Watch(*numbers)) for key, *numbers in saved["watches"])
        self._clock, self._leading_stamp, self._messages = saved["clock"]
