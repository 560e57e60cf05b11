"""A plain description of a file. `guess` makes it, and the readers only follow it."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Literal

from streamdpc.incidents import listed
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.times import duration_text

SPACES = " "  # as a delimiter: any run of spaces and tabs

_SO_FAR = ", unless it comes to hold numbers"
FILE_KEY = "(file)"  # as a key field: the stream is named by its file


@dataclass(frozen=True)
class Overrides:
    """What the flags settle. None leaves it to be guessed."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_lines: int | None = None
    header: bool | None = None
    order: Literal["as-is", "reverse"] | None = None
    sheet: str | None = None
    unnamed: Literal["first", "last"] | None = None  # the column that a short header leaves out
    files: Literal["follow", "join", "streams"] | None = None  # what several are to each other
    labels: str | None = None  # a column that is read, and kept from the detector
    optional: Sequence[str] = ()  # names from an earlier run's flags, which this file may lack
    is_history: bool = False  # then the layout is another source's, and its key is looked for
    may_be_unused: bool = False  # it is one of several, and need have no channel
    budget: float | None = None  # seconds; with one, a large file is only sampled


@dataclass
class Description:
    kind: Literal["table", "JSON Lines", "Parquet", "sar", "sadf"]
    layout: Layout = field(default_factory=Layout)
    names: list[str] = field(default_factory=list)  # a table's columns
    delimiter: str = ","
    decimal: str | None = None
    first_line: int = 0  # how many lines come before a table's rows
    passed_over: int = 0  # how many of those hold something other than the header
    channels: list[str] = field(default_factory=list)  # the fields that held numbers in the sample
    trusted: list[str] = field(default_factory=list)  # those known to be no counter
    left_out: dict[str, str] = field(default_factory=dict)  # and why
    dated: bool = False  # the time column holds dates or clock times, not numbers
    reverse: bool = False
    gathering: str = ""  # how the interval was chosen, in words
    origin: str | None = None  # what the file was, if it has been turned into text
    sensors: list[str] = field(default_factory=list)  # with one reading a line, the channels
    labels: str | None = None  # that column is read as one of the channels, but is none
    title: str = ""  # the lines above a table's header
    first_day: date | None = None  # from the title, for times that lack their date or year
    states: list[str] = field(default_factory=list)  # the channels that are written in words
    sparse: list[str] = field(default_factory=list)  # those of them that are written on a change
    # With a time column for each tag: each one's time fields, and its columns' names as channels.
    tags: list[tuple[list[str], dict[str, str]]] = field(default_factory=list)
    step: float | None = None  # the seconds between rows that were made by joining
    encoding: str | None = None
    is_whole: bool = True  # or else only stretches of it have been read
    has_end: bool = True
    doubts: list[str] = field(default_factory=list)  # to be said with the description

    @property
    def form(self) -> str:
        form: str = self.kind
        if self.kind == "table":
            mark = {"\t": "tabs", SPACES: "spaces"}.get(self.delimiter, repr(self.delimiter))
            form = f"a table split by {mark}" + " with decimal commas" * (self.decimal == ",")
            form += f", passing over {self.passed_over} line(s) at the top" * bool(self.passed_over)
        return self.origin or form

    def __str__(self) -> str:
        layout = self.layout
        parts = [
            f"reading {self.form}" + ", newest first, so from the end" * self.reverse,
            f"time: {' + '.join(layout.time_column) or 'none'}"
            + f", from {self.first_day}" * bool(self.first_day),
        ]
        channels = self.sensors or [name for name in self.channels if name != self.labels]
        parts.append(f"channels: {listed(channels) or 'none yet'}")
        if layout.name_field:
            fields = {
                "key": layout.key_field,
                "name": layout.name_field,
                "value": layout.value_field,
            }
            flags = " ".join(f"--{role}-field {shlex.quote(n)}" for role, n in fields.items() if n)
            parts.append(f"one reading a line, as with {flags}{self.gathering}")
        if self.step:
            parts.append(f"joined on time, as with --interval {duration_text(self.step)}")
        if self.labels:
            parts.append(f"labels: {self.labels}")
        if self.left_out:
            parts.append(
                "left out: "
                + ", ".join(
                    f"{n} ({why}{_SO_FAR * (why == 'text')})" for n, why in self.left_out.items()
                )
            )
        return "; ".join(parts)
