"""Learn a feed, and write what should follow it."""

import logging
from typing import Any

import numpy as np

from streamdpc.hosting import Array, progress_of, tracker_of
from streamdpc_connectors.files.description import Description
from streamdpc_connectors.files.rewriting import text_out
from streamdpc_connectors.files.writers import csv_cell
from streamdpc_connectors.streams.blocks import Block
from streamdpc_connectors.streams.bulk import Bulk
from streamdpc_connectors.streams.host import Host
from streamdpc_connectors.streams.plan import Plan
from streamdpc_connectors.streams.stream import Stream
from streamdpc_connectors.streams.times import format_time

logger = logging.getLogger("streamdpc")


class Outlook:
    def __init__(self, plan: Plan, steps: int) -> None:
        self._host, self._steps = Host(plan), steps
        self._bulk, self._shown = Bulk(self._host), min(max(100, 4 * steps), 2000)
        self._past: dict[str, Array] = {}  # the first stream's latest readings
        self._times: dict[str | None, Array] = {}  # each stream's latest

    def add(self, described: Description, block: Block) -> None:
        seconds = block.seconds(described.layout.day_first)
        for part in self._bulk.score(block, seconds, described.trusted).parts:
            key = part.stream.key
            self._times[key] = np.r_[self._times.get(key, []), part.seconds][-self._shown :]
            if key == next(iter(self._times)):
                for name, column in zip(part.block.names, part.block.values.T, strict=True):
                    self._past[name] = np.r_[self._past.get(name, []), column][-self._shown :]

    def _ahead(self, stream: Stream) -> Array:
        """Return the seconds of the rows to come, at the usual step."""
        times = self._times[stream.key]
        steps = np.diff(times)[np.diff(times) > 0]
        step, last = (
            np.median(steps) if len(steps) else np.nan,
            progress_of(stream.detector).last_time,
        )
        return (np.nan if last is None else last) + step * np.arange(1, self._steps + 1)

    def write(self, path: str, picture: str | None) -> None:
        streams = list(self._host.streams.values())
        young = [stream for stream in streams if not stream.standing()[1]]
        if len(young) == len(streams):
            n_rows = max(tracker_of(stream.detector).n_rows for stream in streams)
            raise ValueError(
                f"{n_rows} rows end before warm-up does: give more, or a lower --warmup"
            )
        for stream in young[:10]:
            logger.warning("stream %.80r ends before warm-up does, and has no forecast", stream.key)
        with text_out(path) as out:
            out.write("key,step,time,channel,mean,low,high\n")
            for stream in (stream for stream in streams if stream not in young):
                told, ahead = stream.detector.forecast(self._steps), self._ahead(stream)
                for i, seconds in enumerate(ahead.tolist()):
                    time = format_time(round(1e6 * seconds)) if abs(seconds) < 1e11 else None
                    for name in told.mean:
                        numbers = (f"{band[name][i]:.10g}" for band in told)
                        out.write(
                            ",".join(map(csv_cell, [stream.key, i + 1, time, name, *numbers]))
                            + "\n"
                        )
                if picture and stream is streams[0]:
                    self._draw(told, np.r_[self._times[stream.key], ahead], picture)
        if picture and len(streams) > 1:
            logger.warning("the picture is only of the first stream, %.80r", streams[0].key)

    def _draw(self, told: Any, seconds: Array, path: str) -> None:
        from streamdpc import plot

        times = (1e6 * seconds).astype("datetime64[us]") if np.isfinite(seconds).all() else None
        plot.forecast(told, self._past, times).savefig(path, dpi=110)
