"""Look once at a bounded sample, and say what each field is."""

import logging
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from difflib import get_close_matches
from itertools import pairwise
from typing import Any

from streamdpc_connectors.files.dating import date_in, is_partial
from streamdpc_connectors.files.description import Description, Overrides
from streamdpc_connectors.files.guess_header import INDEX
from streamdpc_connectors.streams.counters import ROWS_TO_TELL, bookkeeping
from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.layout import Layout, covers, wanted
from streamdpc_connectors.streams.row_time import seconds_of
from streamdpc_connectors.streams.times import (
    CLOCK_ONLY,
    DATE_ONLY,
    TIME_NAMES,
    date_order,
    looks_like_epoch,
    looks_like_time,
    parse_time,
)
from streamdpc_connectors.streams.values import FAULT, STATES, to_number

logger = logging.getLogger("streamdpc")

Sample = Sequence[dict[str, Any]]

TEXT, _REMARKS = "text", "remarks"  # why a field is left out: so far, and for good
_STATUS = re.compile(r"status|comment|note|message|remark|description", re.IGNORECASE)
_ABOUT_THE_LINE = ("interval", "cpu")  # where they never change
_UNCLEAR = (
    "{!r} could be day first or month first, so the detector does without the dates: pass "
    "--day-first or --month-first"
)


def respelled(name: str, names: Collection[str]) -> str:
    """Return the field that a flag means: in any letter case, where only one fits."""
    if any(covers([name], other) for other in names):
        return name
    fits = {other[: len(name)] for other in names if covers([name.lower()], other.lower())}
    return fits.pop() if len(fits) == 1 else name


def respelled_layout(layout: Layout, names: Collection[str], with_channels: bool) -> Layout:
    lists = ("time_column", *("ignore", "columns") * with_channels)
    changes: dict[str, Any] = {
        n: [respelled(name, names) for name in getattr(layout, n)] for n in lists
    }
    for role in ("key_field", *("name_field", "value_field") * bool(layout.name_field)):
        changes[role] = getattr(layout, role) and respelled(getattr(layout, role), names)
    return replace(layout, **changes)


def guess_fields(
    described: Description,
    sample: Sample,
    layout: Layout,
    given: Overrides,
    wider: Callable[[], Sample],
) -> None:
    """Fill in the description's layout, channels and order. ``wider`` samples the whole file."""
    described.channels, described.left_out, described.states, described.sparse = [], {}, [], []
    names = described.names or list(dict.fromkeys(name for row in sample for name in row))
    layout = respelled_layout(layout, names, with_channels=not layout.name_field)
    given = replace(given, labels=given.labels and respelled(given.labels, names))
    check_names(names, layout, given, closed=described.kind != "JSON Lines")
    if column := given.labels:
        if _kind(column, sample, sample, described.decimal) in (TEXT, _REMARKS):
            raise InputError(f"--labels: {column!r} must hold 0 and 1, or true and false")
        described.labels = column if column in names else None
        layout = replace(
            layout,
            ignore=[name for name in layout.ignore if name != column],
            columns=[*layout.columns, column] if layout.columns else (),
        )
    labels = {layout.key_field, layout.name_field, layout.name_field and layout.value_field}
    free = [name for name in names if name not in labels and name not in layout.time_column]
    # Counters and clocks may start afresh for each key.
    one_stream = [
        r for r in sample if r.get(layout.key_field or "") == sample[0].get(layout.key_field or "")
    ]
    kinds = {
        name: _kind(name, sample, one_stream, described.decimal)
        for name in free
        if name not in layout.columns and name != given.labels
    }
    for name in (name for name, kind in kinds.items() if kind == TEXT and not _STATUS.search(name)):
        further = wider() if not layout.name_field else ()  # its readings may begin later
        kinds[name] = _kind(name, further, (), described.decimal) and TEXT if further else TEXT
    time = list(layout.time_column) or _time_fields(kinds, sample, layout)
    if layout.interval and not time:
        raise InputError("--interval needs each record's time: pass --time-column")

    ignore = list(layout.ignore)
    for name in (name for name in free if name not in time):
        if layout.name_field:
            described.left_out[name] = "not the value"
        elif not wanted(layout, name):
            described.left_out[name] = "as asked"
        elif kind := kinds.get(name):
            described.left_out[name] = kind
            if kind not in (TEXT, "empty"):  # those become channels if they ever hold a number
                ignore.append(name)
        else:
            described.channels.append(name)
    if not (
        layout.name_field
        or given.may_be_unused
        or set(described.channels) - {given.labels}
        or "empty" in described.left_out.values()
    ):
        raise InputError(f"no column is left to score ({described}): see --columns")
    for name in described.channels:
        cells = [text for row in sample if (text := str(row.get(name) or "").strip().lower())]
        if 2 * sum(cell in STATES for cell in cells) > len(cells):
            described.states.append(name)
            described.sparse += [name] * (2 * len(cells) < len(sample))
    enough = len(one_stream) >= ROWS_TO_TELL
    described.trusted = [name for name in described.channels if enough or name in layout.columns]

    stamps = [" ".join(str(row.get(name)) for name in time) for row in one_stream] if time else []
    described.dated = 2 * sum(map(looks_like_time, stamps[:50])) > len(stamps[:50])
    if layout.day_first is None and set(map(date_order, stamps)) - {None} == {"either"}:
        stamps += [" ".join(str(row.get(name)) for name in time) for row in wider()]
    day_first = _day_first(stamps, layout, described)
    if stamps and is_partial(stamps[len(stamps) // 2]):
        described.first_day, unclear = date_in(described.title, day_first)
        described.dated |= bool(described.first_day)
        if unclear:
            described.doubts.append(_UNCLEAR.format(unclear))
        elif not (described.dated or described.first_day):
            described.doubts.append(
                f"{stamps[0]!r:.40} has no year, so the detector does without the dates"
            )
    described.layout = replace(layout, time_column=time, ignore=ignore, day_first=day_first)
    described.reverse = given.order == "reverse" or (
        not given.order and _falls(stamps[: len(one_stream)], day_first)
    )


def check_names(names: list[str], layout: Layout, given: Overrides, closed: bool) -> None:
    """A misspelt name must not let a label in as a channel. JSON may bring the field later."""
    asked = {
        "--time-column": layout.time_column,
        "--key-field": [layout.key_field] if layout.key_field else [],
        "--name-field": [layout.name_field] if layout.name_field else [],
        "--value-field": [layout.value_field] if layout.name_field else [],
        "--labels": [given.labels] if given.labels else [],
        "--ignore": [] if layout.name_field else layout.ignore,
        "--columns": [] if layout.name_field else layout.columns,
    }
    for flag, named in asked.items():
        for name in (name for name in named if name not in given.optional):
            if not any(covers([name], other) for other in names):
                near = get_close_matches(name, names, 1) or names[:12]
                problem = (
                    f"{flag} names {name!r}, but there is no such field (try {', '.join(near)})"
                )
                if closed or flag not in ("--ignore", "--columns", "--labels"):
                    raise InputError(problem)
                logger.warning("%s so far", problem)


def _kind(name: str, sample: Sample, one_stream: Sample, decimal: str | None) -> str | None:
    """Say why a field is no channel, or return None if it is one."""

    def numbers(rows: Sample) -> list[float]:
        values = (to_number(row.get(name), decimal) for row in rows)
        return [value for value in values if value is not None and value == value]

    values = [row[name] for row in sample if str(row.get(name) or "").strip()]
    if 2 * sum(map(looks_like_time, values[:50])) > len(values[:50]):
        return "time"
    everything, own = numbers(sample), numbers(one_stream)
    if name.lower() in TIME_NAMES and (
        not everything or _one_way(own) or looks_like_epoch(everything[0])
    ):
        return "time"
    for run in (own, everything):
        if len(run) >= min(ROWS_TO_TELL, max(len(sample), 5)) and (kind := bookkeeping(run)):
            return kind
    if name == INDEX or re.fullmatch(r"__index_level_\d+__", name):
        return "index"
    if name.lower() in _ABOUT_THE_LINE and len(everything) > 5 and len(set(everything)) == 1:
        return "describes the line"
    # A word that stands for a missing reading is no sign of a column of text.
    words = [v for v in values if to_number(v) is None and not FAULT.search(str(v))]
    if _STATUS.search(name) and words and len(words) >= len(everything):
        return _REMARKS
    if len(words) > len(everything) and (len(set(map(str, words))) > 2 or not everything):
        return _REMARKS if everything else TEXT
    return None if everything or any(to_number(value) is None for value in values) else "empty"


def _one_way(numbers: list[float]) -> bool:
    """Whether they move one way on the whole, as a clock does even with some rows out of order."""
    far_apart = numbers[:: max(len(numbers) // 6, 1)]
    return far_apart in (sorted(far_apart), sorted(far_apart, reverse=True))


def _time_fields(kinds: dict[str, str | None], sample: Sample, layout: Layout) -> list[str]:
    times = [n for n, k in kinds.items() if k in ("time", "epoch time") and n not in layout.ignore]

    def first_like(pattern: Any) -> str | None:
        middle = sample[len(sample) // 2]
        return next((n for n in times if pattern.fullmatch(str(middle.get(n)).strip())), None)

    if (date := first_like(DATE_ONLY)) and (clock := first_like(CLOCK_ONLY)):
        return [date, clock]
    ranks = {name: rank for rank, name in enumerate(TIME_NAMES)}
    return sorted(times, key=lambda name: ranks.get(name.lower(), len(ranks)))[:1]


def _day_first(stamps: list[str], layout: Layout, described: Description) -> bool | None:
    """The order of day and month matters only where times are compared."""
    orders = set(map(date_order, stamps)) - {None}
    if layout.day_first is not None or not orders:
        return layout.day_first
    if len(orders - {"either"}) == 1:
        return "day" in orders
    if (order := _unbroken_order(stamps)) is not None:
        return order
    if layout.interval:
        raise InputError(
            f"{stamps[0]!r} could be day first or month first: pass --day-first or --month-first"
        )
    described.doubts[:] = [_UNCLEAR.format(stamps[0])]
    return None


def _unbroken_order(stamps: list[str]) -> bool | None:
    """Rows that run through a midnight do so without a jump under one reading only."""
    longest = {}
    for order in (True, False):
        times = sorted(t for t in (seconds_of(stamp, order) for stamp in set(stamps)) if t == t)
        longest[order] = max((b - a for a, b in pairwise(times)), default=0)
    unbroken = [order for order, step in longest.items() if step < 86_400]
    return unbroken[0] if len(unbroken) == 1 else None


def _falls(stamps: list[str], day_first: bool | None) -> bool:
    """Whether time runs backwards, under every reading of the dates that is still open."""
    verdicts = set()
    ambiguous = day_first is None and any(map(date_order, stamps))
    for order in (True, False) if ambiguous else (day_first,):
        times = []
        for stamp in stamps[:100]:
            try:
                times.append(parse_time(stamp, order))
            except ValueError:
                continue
        down, up = (sum(sign * (a - b) > 0 for a, b in pairwise(times)) for sign in (1, -1))
        verdicts.add(down >= 2 and down > 4 * up)
    if len(verdicts) > 1:
        raise InputError(
            "whether the rows run newest first depends on how the dates are read: pass "
            "--day-first or --month-first"
        )
    return verdicts.pop()
