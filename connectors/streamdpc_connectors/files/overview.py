"""A picture of a feed of any length, from a bounded number of its rows."""

import logging
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from streamdpc import Verdicts
from streamdpc_connectors.streams.bulk import Scored
from streamdpc_connectors.streams.times import looks_like_epoch, looks_like_time, parse_time
from streamdpc_connectors.streams.values import to_number

logger = logging.getLogger("streamdpc")

_MOST_ROWS = 4000
_MOST_CHANNELS = 200


class _Kept(NamedTuple):
    score: float
    position: int
    time: Any
    status: str
    values: dict[str, float]
    shares: dict[str, float]


class Overview:
    """Keeps the highest-scoring row of each stretch, and doubles the stretches as rows come."""

    def __init__(self) -> None:
        self.stretch = 1
        self.seen = 0
        self.kept: dict[int, _Kept] = {}
        self.key: str | None = None
        self.other_streams = False

    def add(self, scored: Scored) -> None:
        block, verdicts, _ = scored
        if not self.seen:
            self.key = block.keys[0]
        rows = np.flatnonzero([key == self.key for key in block.keys])
        self.other_streams |= len(rows) < len(block.keys)
        positions = self.seen + np.arange(len(rows))
        self.seen += len(rows)
        while self.seen > _MOST_ROWS * self.stretch:
            self.stretch *= 2
            self.kept = {row.position // self.stretch: row for row in sorted(self.kept.values())}
        by_score = np.argsort(-verdicts.score[rows], kind="stable")
        places, firsts = np.unique(positions[by_score] // self.stretch, return_index=True)
        for place, best in zip(places.tolist(), by_score[firsts], strict=True):
            i, score = rows[best], verdicts.score[rows[best]]
            if place not in self.kept or score > self.kept[place].score:
                values, shares = (
                    dict(zip(block.names[:_MOST_CHANNELS], table[i].tolist(), strict=False))
                    for table in (block.values, verdicts.contributions)
                )
                about = int(positions[best]), block.times[i], verdicts.status[i]
                self.kept[place] = _Kept(score, *about, values, shares)

    def save(self, path: str, day_first: bool | None = None) -> None:
        from streamdpc import plot

        if not self.kept:
            logger.warning("there are no rows to draw")
            return
        if self.other_streams:
            logger.warning("the picture shows only the first stream, %r", self.key)
        score, positions, times, status, values, shares = zip(
            *(self.kept[p] for p in sorted(self.kept)), strict=True
        )
        read = dict.fromkeys(name for row in values for name in row if row[name] == row[name])
        names = list(read)[:_MOST_CHANNELS]
        scores = np.array(score)
        verdicts = Verdicts(
            scores,
            scores > 0.5,
            np.zeros(len(scores)),
            np.array(status, dtype=object),
            np.array([[row.get(name, 0.0) for name in names] for row in shares]),
            list(names),
        )
        feed = np.array([[row.get(name, np.nan) for name in names] for row in values])
        axis: Any = positions
        if looks_like_time(times[0]) or looks_like_epoch(to_number(times[0]) or 0):
            with suppress(ValueError):  # rows are placed by number unless every time reads well
                moments = [parse_time(time, day_first) for time in times]
                if moments == sorted(moments):
                    axis = np.array(moments, "datetime64[us]")
        plot.stream(verdicts, feed, axis).savefig(path, dpi=110)
