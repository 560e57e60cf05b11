"""What `streamdpc inspect` says of a feed."""

import csv
import io
import shlex
import time
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from streamdpc.hosting import Array, is_total
from streamdpc.incidents import duration, finite, listed, plural
from streamdpc_connectors.files.description import FILE_KEY, SPACES, Description
from streamdpc_connectors.files.feed import Feed
from streamdpc_connectors.streams.row_time import seconds_of
from streamdpc_connectors.streams.times import duration_text, format_time

_PIPE_SECONDS, _MOST_TIMES, _MOST_ROWS_KEPT = 1.0, 3000, 2000


@dataclass
class _Channel:
    first: float
    early: Array  # of the first stream that has it
    low: float = inf
    high: float = -inf
    count: int = 0
    is_binary: bool = True


def survey(feed: Feed) -> dict[str, Any]:
    channels: dict[str, _Channel] = {}
    rows: dict[str | None, int] = {}
    ends: list[float] = []
    steps: list[float] = []
    descriptions: dict[int, Description] = {}
    deadline = time.monotonic() + _PIPE_SECONDS if feed.members[0].is_live else inf
    for described, block in feed.rows():
        descriptions[id(described)], day_first = described, described.layout.day_first
        for key, own in block.rows_by_key().items():
            room = _MOST_TIMES * (len(steps) < _MOST_TIMES)
            times = [seconds_of(block.times[i], day_first) for i in [*own[: room + 1], own[-1]]]
            steps += [step for step in np.diff(times[:-1]).tolist() if step > 0]
            known = [t for t in (*ends, *times) if t == t]
            ends, rows[key] = [min(known), max(known)] if known else [], rows.get(key, 0) + len(own)
            for name, column in zip(block.names, block.values[own].T, strict=True):
                if len(read := column[~np.isnan(column)]):
                    it = channels.setdefault(name, _Channel(read[0], read[:_MOST_ROWS_KEPT]))
                    it.low, it.high = min(it.low, read.min()), max(it.high, read.max())
                    it.count, it.is_binary = (
                        it.count + len(read),
                        it.is_binary and bool(np.isin(read, (0, 1)).all()),
                    )
        if time.monotonic() > deadline:
            described.is_whole = described.has_end = False
            break
    every, n_rows = list(descriptions.values()), sum(rows.values())
    first, has_end = every[0], all(each.has_end for each in every)
    names = [n for each in every for n in each.sensors or each.channels]
    start, end = (format_time(round(t * 1e6)) for t in ends) if ends else (None, None)
    return {
        "format": first.form,
        "files": len(feed.members),
        "arrangement": feed.arrangement,
        "is_sample": not all(each.is_whole for each in every),
        "rows": n_rows,
        "broken_rows": feed.faults.count,
        "streams": [key for key in rows if key is not None],
        "time_column": " + ".join(first.layout.time_column) or None,
        "start": start if has_end or not first.reverse else None,
        "end": end if has_end or first.reverse else None,
        "step": round(float(np.median(steps)), 6) if steps else None,
        "channels": [
            _about(name, channels.get(name), n_rows) for name in dict.fromkeys([*names, *channels])
        ],
        "left_out": {
            n: why for each in every for n, why in each.left_out.items() if n not in channels
        },
        "flags": shlex.join(_flags(first, feed.arrangement)),
    }


def _about(name: str, it: _Channel | None, n_rows: int) -> dict[str, Any]:
    if it is None:
        return {
            "name": name,
            "kind": "no number yet",
            "first": None,
            "min": None,
            "max": None,
            "missing": 1.0,
        }
    kind = (
        "state" if it.is_binary and it.low < it.high else "total" if is_total(it.early) else "level"
    )
    numbers = dict(
        zip(
            ("first", "min", "max"),
            (finite(float(x)) for x in (it.first, it.low, it.high)),
            strict=True,
        )
    )
    return {"name": name, "kind": kind, **numbers, "missing": round(1 - it.count / n_rows, 4)}


def _flags(described: Description, arrangement: str | None) -> Iterator[str]:
    """Yield the flags that would read it so, with no guessing."""
    layout = described.layout
    flags: dict[str, Any] = {"files": arrangement}
    if described.kind == "table" and not described.origin and not arrangement:
        flags["encoding"] = described.encoding != "utf-8" and described.encoding
        flags["delimiter"] = {"\t": "tab", SPACES: "space"}.get(
            described.delimiter, described.delimiter
        )
        flags["decimal"], flags["order"] = described.decimal, described.reverse and "reverse"
    if not (described.step or described.tags or described.kind in ("sar", "sadf")):
        flags["time-column"] = _as_flag(layout.time_column)
    flags["key-field"] = layout.key_field != FILE_KEY and layout.key_field
    if layout.name_field:
        flags |= {"name-field": layout.name_field, "value-field": layout.value_field}
    if isinstance(layout.interval, float):
        flags["interval"] = duration_text(layout.interval)
    flags["ignore"], flags["columns"] = _as_flag(layout.ignore), _as_flag(layout.columns)
    yield from (f"--{flag}={value}" for flag, value in flags.items() if value)
    if layout.day_first is not None:
        yield "--day-first" if layout.day_first else "--month-first"


def _as_flag(names: Any) -> str:
    csv.writer(text := io.StringIO(), lineterminator="").writerow(names)
    return text.getvalue()


def lines_of(found: dict[str, Any]) -> Iterator[str]:
    def shown(number: float | None) -> str:
        return "" if number is None else f"{number:.6g}"

    how = {"join": "joined on time", "streams": "a stream for each", "follow": "in turn"}
    yield f"format:   {found['format']}"
    if found["arrangement"]:
        yield f"files:    {found['files']}, {how[found['arrangement']]}"
    broken = f", and {found['broken_rows']} broken" * bool(found["broken_rows"])
    yield (
        f"rows:     {found['rows']}{broken}"
        + " in a sample, from which all below is" * found["is_sample"]
    )
    if streams := found["streams"]:
        yield f"streams:  {listed(streams)}"
    span = (
        f", from {found['start'] or '?'} to {found['end'] or '?'}"
        if found["start"] or found["end"]
        else ""
    )
    step = f", every {duration(found['step'])}" if found["step"] else ""
    yield f"time:     {found['time_column'] or 'none'}{span}{step}"
    table = [[plural(len(found["channels"]), "channel"), "kind", "lowest", "highest", "missing"]]
    table += [
        [c["name"], c["kind"], shown(c["min"]), shown(c["max"]), f"{c['missing']:.1%}"]
        for c in found["channels"]
    ]
    widths = [min(max(map(len, column)), 50) for column in zip(*table, strict=True)]
    yield ""
    for row in table:
        cells = zip(row, widths, "<<>>>", strict=True)
        yield "  ".join(f"{cell:{side}{width}}" for cell, width, side in cells)
    yield ""
    for name, why in found["left_out"].items():
        yield f"left out: {name} ({why})"
    yield f"flags:    {found['flags'] or 'none'}"
