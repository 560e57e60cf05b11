"""Tell row counters and epoch times from channels."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from streamdpc_connectors.streams.times import looks_like_epoch

logger = logging.getLogger("streamdpc")

# Enough rows to be sure, and fewer than the detector needs before it models a channel.
ROWS_TO_TELL = 15


def bookkeeping(numbers: Sequence[float]) -> str | None:
    """Return "row counter" or "epoch time" if these successive values are one."""
    steps = [b - a for a, b in pairwise(numbers)]
    if not any(steps):
        return None
    if all(map(looks_like_epoch, numbers)):
        # A few rows may be out of order, but a measurement this large would go both ways.
        up, down = sum(step > 0 for step in steps), sum(step < 0 for step in steps)
        return "epoch time" if min(up, down) <= 0.1 * (up + down) else None
    for unit in (1, -1):
        if numbers[0] % 1 == 0 and steps.count(unit) >= 0.95 * len(steps):
            return "row counter"
    return None


@dataclass
class CounterWatch:
    """Finds them in a stream's first rows, where there was no sample to look at beforehand."""

    rows_left: int = ROWS_TO_TELL
    seen: dict[str, list[float]] = field(default_factory=dict)
    found: list[str] = field(default_factory=list)

    def see(self, readings: Mapping[str, float], trusted: Collection[str]) -> None:
        first = self.rows_left == ROWS_TO_TELL
        for name, value in readings.items():
            if name in self.seen or (first and name not in trusted):
                self.seen.setdefault(name, []).append(value)
        self.rows_left -= 1
        if not self.rows_left:
            for name, numbers in self.seen.items():
                if len(numbers) == ROWS_TO_TELL and (kind := bookkeeping(numbers)):
                    self.found.append(name)
                    logger.warning("%.80r is left out (%s); --columns would keep it", name, kind)
            self.seen = {}
