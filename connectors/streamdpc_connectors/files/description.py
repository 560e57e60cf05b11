"""A plain description of a file. `guess` makes it, and the readers only follow it."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from streamdpc_connectors.streams.layout import Layout

SPACES = " "  # as a delimiter: any run of spaces and tabs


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
    labels: str | None = None  # a column that is read, and kept from the detector
    optional: Sequence[str] = ()  # names from an earlier run's flags, which this file may lack
    is_history: bool = False  # then the layout is another source's, and its key is looked for


@dataclass
class Description:
    kind: Literal["table", "JSON Lines", "Parquet"]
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

    def __str__(self) -> str:
        layout = self.layout
        form: str = self.kind
        if self.kind == "table":
            mark = {"\t": "tabs", SPACES: "spaces"}.get(self.delimiter, repr(self.delimiter))
            form = f"a table split by {mark}" + " with decimal commas" * (self.decimal == ",")
            form += f", passing over {self.passed_over} line(s) at the top" * bool(self.passed_over)
        parts = [
            f"reading {self.origin or form}" + ", newest first, so from the end" * self.reverse,
            f"time: {' + '.join(layout.time_column) or 'none'}",
        ]
        channels = self.sensors or [name for name in self.channels if name != self.labels]
        more = f" and {len(channels) - 12} more" * (len(channels) > 12)
        parts.append(f"channels: {', '.join(channels[:12]) or 'none yet'}{more}")
        if layout.name_field:
            fields = {
                "key": layout.key_field,
                "name": layout.name_field,
                "value": layout.value_field,
            }
            flags = " ".join(f"--{role}-field {shlex.quote(n)}" for role, n in fields.items() if n)
            parts.append(f"one reading a line, as with {flags}{self.gathering}")
        if self.labels:
            parts.append(f"labels: {self.labels}")
        if self.left_out:
            parts.append(
                "left out: " + ", ".join(f"{n} ({why})" for n, why in self.left_out.items())
            )
        return "; ".join(parts)
