"""What to ask Prometheus, and how its series become rows."""

import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from streamdpc.hosting import Array
from streamdpc_connectors.prometheus.api import Api, Trouble
from streamdpc_connectors.streams.blocks import Block
from streamdpc_connectors.streams.errors import WorkerError
from streamdpc_connectors.streams.limits import MAX_FIELDS, MAX_LABEL
from streamdpc_connectors.streams.messages import series_name
from streamdpc_connectors.streams.row_time import seconds_of
from streamdpc_connectors.streams.times import format_time, parse_duration

_NAMED = re.compile(r"\s*([\w.-]+)\s*=(?![=~])(.*)", re.DOTALL)
_SELECTOR = re.compile(r"\s*[\w:]*\s*(\{[^{}]*\})?\s*")

Series = dict[str | None, dict[str, Array]]  # by key and channel: a value for each step


class Queries:
    """Each argument has a flag of the same name. Times are whole milliseconds since 1970."""

    def __init__(
        self,
        query: Sequence[str],
        step: str = "1m",
        since: str = "14d",
        until: str | None = None,
        key_label: str | None = None,
        delay: str = "30s",
        max_series: int = 10_000,
    ) -> None:
        self.query, self.key_label, self.max_series = (
            list(dict.fromkeys(query)),
            key_label,
            max_series,
        )
        self.unanswered = set(query)  # those that have given no series so far
        self.step = round(1000 * parse_duration("--step", step))
        self.delay = round(1000 * parse_duration("--delay", delay))
        if self.step < 1:
            raise ValueError("--step must be 1ms or more")
        self.since = self._moment("--since", since)
        self.until = None if until is None else min(self._moment("--until", until), self.present())
        if self.until is not None and self.until < self.since:
            raise ValueError("--since must come before --until, and before the present")

    def _moment(self, flag: str, text: str) -> int:
        if (seconds := seconds_of(text, None)) == seconds:
            return round(1000 * seconds)
        with suppress(ValueError):
            ago = 0 if text == "now" else parse_duration(flag, text)
            return max(round(1000 * (time.time() - ago)) // self.step * self.step, 0)
        raise ValueError(
            f"{flag} must be a time ago such as 14d, or a date such as 2024-03-01, not {text!r}"
        )

    def present(self) -> int:
        """Return the latest time whose scrapes should all be in."""
        return round(1000 * time.time()) - self.delay

    def fetch(self, api: Api, start: int, n_steps: int, warn: Callable[[str, str], None]) -> Series:
        found: Series = defaultdict(dict)
        end, n_series = start + (n_steps - 1) * self.step, 0
        for text in self.query:
            name, query = named.groups() if (named := _NAMED.fullmatch(text)) else (None, text)
            results, warnings = api.range(query, start / 1000, end / 1000, self.step / 1000)
            if results:
                self.unanswered.discard(text)
            for warning in warnings:
                warn("warning", f"Prometheus warns of {query!r:.200}: {warning:.300}")
            if (n_series := n_series + len(results)) > self.max_series:
                raise WorkerError(
                    f"with {query!r:.200} there are {n_series} series, and the limit is "
                    f"{self.max_series}: narrow it, use sum by (...), or raise --max-series"
                )
            try:
                for result in results:
                    self._add(found, result, name, query, start, n_steps, warn)
            except (LookupError, TypeError, ValueError, AttributeError):
                raise Trouble(f"{api} answered {query!r:.200} with no range of numbers") from None
        for key in (key for key, channels in found.items() if len(channels) > MAX_FIELDS):
            raise WorkerError(
                f"{f'stream {key!r:.80}' if key else 'the stream'} has {len(found[key])} series, "
                f"and the limit is {MAX_FIELDS}: use sum by (...), or split them with --key-label"
            )
        return found

    def _add(
        self,
        found: Series,
        result: Any,
        name: str | None,
        query: str,
        start: int,
        n_steps: int,
        warn: Callable[[str, str], None],
    ) -> None:
        labels = dict(result["metric"])
        if (metric := labels.get("__name__", "")).startswith("streamdpc_"):  # our own output
            return
        if "values" not in result:
            warn("histogram", f"{query!r:.200} gives histograms: use histogram_quantile on them")
            return
        key = labels.pop(self.key_label, None)
        if self.key_label and key is None:
            warn("key", f"some series of {query!r:.200} have no label {self.key_label!r}")
        # A query that does not spell its metric out may give several.
        stem = name or ("" if _SELECTOR.fullmatch(query) else query.strip())
        is_implied = stem and re.search(rf"(?<![\w:\"|(]){re.escape(metric)}(?![\w:])", query)
        labels["__name__"] = ".".join(filter(None, (stem, "" if is_implied else metric)))
        channels, channel = found[key and key[:MAX_LABEL]], series_name(labels)[:MAX_LABEL]
        if channel in channels and stem:
            raise WorkerError(
                f"two series would both be the channel {channel!r:.200}: name the queries apart"
            )
        column = channels.setdefault(channel, np.full(n_steps, np.nan))
        times, values = zip(*result["values"], strict=True)
        steps = np.rint((1000 * np.array(times, float) - start) / self.step).astype(int)
        inside = (steps >= 0) & (steps < n_steps)
        column[steps[inside]] = np.array(values, float)[inside]

    def blocks(self, series: Series, start: int, first_row: int) -> Iterator[tuple[Block, Array]]:
        """Yield each stream's rows and their times. A step with no sample gives no row."""
        for key in sorted(series, key=str):
            names = sorted(series[key])
            values = np.stack([series[key][name] for name in names], axis=1)
            if len(steps := np.flatnonzero(~np.isnan(values).all(axis=1))):
                milliseconds, rows = start + steps * self.step, (first_row + steps).tolist()
                stamps = [format_time(1000 * ms) for ms in milliseconds.tolist()]
                block = Block(rows, rows, [key] * len(rows), stamps, names, values[steps])
                yield block, milliseconds / 1000
