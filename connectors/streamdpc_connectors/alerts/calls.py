"""A call-out, and how one or many are put into words."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

_MOST_LISTED, _LONGEST_LINE = 10, 400


class Call(NamedTuple):
    """An incident that has turned major or has closed."""

    record: dict[str, Any]
    words: str
    made: float  # by the wall clock

    @property
    def is_over(self) -> bool:
        return bool(self.record["state"] == "closed")

    @property
    def title(self) -> str:
        stream = "" if self.record["key"] is None else f" on {self.record['key']}"
        return _inert(f"streamdpc: {'over' if self.is_over else 'major incident'}{stream}")

    @property
    def sentence(self) -> str:
        record = self.record
        start, end = (_when(record[name]) for name in ("start", "end"))
        span = f"From {start} to {end}, and now over" if self.is_over else f"Since {start}"
        stream = "" if record["key"] is None else f"{record['key']}: "
        return f"{_inert(stream + self.words)}. {_inert(span)}. Incident {_inert(record['id'])}."


def _when(stamp: Any) -> str:
    return f"row {stamp}" if isinstance(stamp, int) and stamp < 10**8 else str(stamp)


def _inert(text: str) -> str:
    """Keep a name from the data from being a header, a link, markup or a mention in a chat."""
    text = re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text[:_LONGEST_LINE])
    text = text.replace("<", "\u2039").replace(">", "\u203a")
    return re.sub(r"(@|\](?=\()|:(?=//))", "\\1\u200b", text)


def as_message(calls: Sequence[Call]) -> tuple[str, str]:
    """Return one title and body for them all, with the latest word on each incident."""
    latest = sorted({call.record["id"]: call for call in calls}.values(), key=lambda c: c.is_over)
    if len(latest) == 1:
        return latest[0].title, latest[0].sentence
    n_over, more = sum(call.is_over for call in latest), len(latest) - _MOST_LISTED
    lines = [call.sentence for call in latest[:_MOST_LISTED]] + [f"And {more} more."] * (more > 0)
    title = f"streamdpc: {len(latest)} major incidents, {len(latest) - n_over} still open"
    return title, "\n".join(lines)
