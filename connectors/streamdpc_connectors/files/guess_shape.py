"""Tell a file with one reading a line, or with several streams, from a plain table."""

import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from statistics import median
from typing import Any

from streamdpc_connectors.files.description import Description
from streamdpc_connectors.files.guess import TEXT, Sample
from streamdpc_connectors.files.guess_header import TIME_NAME
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.limits import MAX_FIELDS
from streamdpc_connectors.streams.times import parse_time
from streamdpc_connectors.streams.values import to_number

_NAMING = re.compile(
    r"name|field|tag|sensor|metric|variable|param|channel|signal|register|ticker|symbol|item"
    r"|series|topic|entity",
    re.IGNORECASE,
)
_CODE = re.compile(
    r"valid|quality|status|flag|code|integrity|(tag|sensor|item)id$"
    r"|^(q|qc|units?|uom|table|seq)$|(^|[\W_])id$|(?-i:[a-z]Id$)",
    re.IGNORECASE,
)
_TAG = re.compile(r"(tag|sensor|point|channel)[ _]?(no|nr|num|number|index)?", re.IGNORECASE)
_AROUND_TAG = re.compile(r"(^|[ ._-]+)(time(stamp)?|date(time)?|value ?y?)(_\d+)?$", re.IGNORECASE)
_VALUE = re.compile(r"value|^val$|reading", re.IGNORECASE)
_ROUND_STEPS = [n * unit for unit in (1e-3, 1e-2, 0.1, 1, 60) for n in (1, 2, 5, 10, 15, 20, 30)]


def possible_names(described: Description) -> list[str]:
    """Return the fields that could name each line's channel or stream."""
    texts = [name for name, why in described.left_out.items() if why in (TEXT, "remarks")]
    named = [n for n in texts if _NAMING.search(n) or not _CODE.search(n) or "id" in n.lower()[-2:]]
    return named + [name for name in described.channels if _is_tag_number(name, described)]


def _is_tag_number(name: str, described: Description) -> bool:
    """By its name, or with no header because it stands before the time."""
    if name.startswith("column_") and described.names:
        return described.names.index(name) < described.names.index(described.layout.time_column[0])
    return bool(_NAMING.search(name) and _CODE.search(name)) or bool(_TAG.fullmatch(name))


def guess_tags(described: Description, sample: Sample) -> None:
    """Find out whether each tag has a time column of its own, with its values after it."""
    kinds = described.left_out | dict.fromkeys(described.layout.time_column, "time")
    used = [n for n in described.names if kinds.get(n) in (None, "time", "epoch time")]
    groups: list[tuple[list[str], list[str]]] = []
    for name in used if used and used[0] in kinds else reversed(used):  # or before it
        if name in kinds:
            groups += [([], [])] if not groups or groups[-1][1] else []
            groups[-1][0].append(name)
        elif groups:
            groups[-1][1].append(name)
    groups = [(sorted(times, key=used.index), values) for times, values in groups if values]
    stamps = [
        [s for row in sample if (s := " ".join(row.get(n, "") for n in times).strip())]
        for times, _ in groups
    ]
    is_even = len({(len(times), len(values)) for times, values in groups}) == 1
    if len(groups) < 2 or not is_even or any(2 * len(set(own)) <= len(own) for own in stamps):
        return
    if any(own != stamps[0] for own in stamps):
        for times, values in sorted(groups, key=lambda group: used.index(group[0][0])):
            tag = _AROUND_TAG.sub("", times[0])
            names = {
                n: _AROUND_TAG.sub("", n) or tag or n for n in values if n in described.channels
            }
            described.tags.append((times, names))
        every = [own for _, named in described.tags for own in named.values()]
        if len(set(every)) < len(every):
            described.tags = [(times, {n: n for n in named}) for times, named in described.tags]


def fitting_part(layout: Layout, names: set[str]) -> Layout:
    """Return as much of a live source's layout as a file with these fields can follow."""
    key_field = next((name for name in (layout.key_field, "key") if name in names), None)
    times = layout.time_column if names.issuperset(layout.time_column) else ()
    layout = replace(layout, key_field=key_field, time_column=times)
    if layout.name_field in names:
        return layout
    is_timed = isinstance(layout.interval, float) and any(map(TIME_NAME.search, names))
    ungathered: Any = {} if is_timed else {"interval": None, "grace": None, "fill": "missing"}
    return replace(layout, name_field=None, value_field="value", **ungathered)


def guess_shape(
    described: Description, sample: Sample, layout: Layout, takes_key: bool = False
) -> Layout | None:
    """Return the layout of a file with one reading a line. Its interval is still to be found."""
    times = _times(sample, described.layout)
    sample = [row for row, time in zip(sample, times, strict=True) if time is not None]
    known = [time for time in times if time is not None]
    columns = {name: [str(row.get(name)) for row in sample] for name in possible_names(described)}
    found = [name for name, labels in columns.items() if _divides(name, labels, known)]
    if not found:
        return None
    name = max(found, key=lambda n: (bool(_NAMING.search(n)), len(set(columns[n]))))
    values = _values(described, sample, name)
    if len(values) != 1 and takes_key:
        return None if layout.key_field else replace(layout, key_field=name)
    if len(values) != 1:
        described.doubts.append(
            f"{name!r:.80} looks like a key, with a stream for each value: pass "
            f"--key-field {shlex.quote(name)}"
        )
        return None

    def n_distinct(*names: str) -> int:
        return len(set(zip(known, *(columns[n] for n in names), strict=True)))

    key = max(found, key=lambda other: n_distinct(name, other))
    key_field = key if n_distinct(name, key) > 1.2 * n_distinct(name) else None
    ignore = [other for other in layout.ignore if other not in described.left_out]
    return replace(
        layout,
        name_field=name,
        value_field=values[0],
        key_field=layout.key_field or key_field,
        interval=layout.interval or "auto",
        ignore=ignore,
    )


def _times(sample: Sample, layout: Layout) -> list[int | None]:
    stamps = [" ".join(str(row.get(name)) for name in layout.time_column) for row in sample]
    times = {}
    for stamp in set(stamps):
        with suppress(ValueError):  # any order of day and month will do to tell the shape
            times[stamp] = parse_time(stamp, bool(layout.day_first))
    return [times.get(stamp) for stamp in stamps]


def _divides(name: str, labels: list[str], times: list[int]) -> bool:
    """Say whether the labels split the lines into series that run side by side.

    A status does not: it has one value at a time, however often that changes.
    """
    n, n_labels, n_times = len(labels), len(set(labels)), len(set(times))
    if not 2 <= n_labels <= min(MAX_FIELDS, n / 3):
        return False
    if len(set(zip(labels, times, strict=True))) > 1.3 * n_times:
        return True
    runs = [
        (label, time)
        for i, (label, time) in enumerate(zip(labels, times, strict=True))
        if not i or label != labels[i - 1]
    ]
    if len(runs) > n / 2:  # they take turns, each with stamps of its own
        return bool(_NAMING.search(name)) or (name.startswith("column_") and labels[0].isdigit())
    spans = sorted((min(own), max(own)) for own in _grouped(zip(labels, times, strict=True)))
    return (
        len(runs) <= 2 * n_labels
        and any(b[0] < a[1] for a, b in pairwise(spans))
        and times not in (sorted(times), sorted(times, reverse=True))
    )


def _grouped(pairs: Iterable[tuple[Any, Any]]) -> list[list[Any]]:
    groups = defaultdict(list)
    for label, item in pairs:
        groups[label].append(item)
    return list(groups.values())


def _values(described: Description, sample: Sample, name: str) -> list[str]:
    """Return the numeric fields that are no code, id or time."""

    def is_reading(field: str) -> bool:
        pairs = ((row.get(name), to_number(row.get(field), described.decimal)) for row in sample)
        series = [{x for x in own if x is not None and x == x} for own in _grouped(pairs)]
        return any(len(own) > 1 for own in series) and not TIME_NAME.search(field)

    fields = [field for field in described.channels if field != name]
    readings = [f for f in fields if _VALUE.search(f) or not _CODE.search(f)]
    readings = list(filter(is_reading, readings[:20]))

    def is_code(field: str) -> bool:
        """With no header: a few whole numbers, nearly always the same one."""
        counts = Counter(str(row.get(field)) for row in sample)
        is_few = len(counts) <= 16 and all(map(str.isdigit, counts))
        return field.startswith("column_") and is_few and 2 * max(counts.values()) > len(sample)

    return readings[:1] + [field for field in readings[1:] if not is_code(field)]


def usual_step(readings: Iterable[tuple[Any, int]]) -> float:
    """Return the seconds between readings of the quickest series, from (series, time) pairs."""
    steps = [[b - a for a, b in pairwise(sorted(set(own)))] for own in _grouped(readings)]
    enough = min(max(map(len, steps), default=0), 5)
    step = min((median(own) for own in steps if own and len(own) >= enough), default=1e6) / 1e6
    return rounded_step(step)


def rounded_step(step: float) -> float:
    nearest = min([*_ROUND_STEPS, 3600 * max(round(step / 3600), 1)], key=lambda s: abs(s - step))
    return max(round(nearest if abs(nearest - step) < 0.05 * step else step, 6), 1e-6)


def step_of_sample(sample: Sample, layout: Layout) -> float:
    series = ((row.get(layout.key_field or ""), row.get(layout.name_field or "")) for row in sample)
    pairs = zip(series, _times(sample, layout), strict=True)
    return usual_step((label, time) for label, time in pairs if time is not None)
