"""The flags that commands share. A flag that is not given leaves the library's own default."""

import csv
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any

import click
from click import option


class Flags:
    """A group of options: a decorator that adds them, and a way to take their values back out."""

    def __init__(self, *options: Callable[[Any], Any]) -> None:
        self._options = options

    def __call__(self, command: Any) -> Any:
        for add in reversed(self._options):
            command = add(command)
        return command

    def take(self, values: dict[str, Any]) -> dict[str, Any]:
        names = [parameter.name for parameter in self(click.Command(None)).params]
        return given({name: values.pop(name, None) for name in names})


def given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value not in (None, ())}


def number_or_auto(value: str) -> int | str:
    if value != "auto" and not value.lstrip("-").isdigit():
        raise ValueError(f"{value!r} is neither a whole number nor auto")
    return value if value == "auto" else int(value)


def _names(context: Any, parameter: Any, values: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name.strip() for row in csv.reader(values) for name in row if name.strip())


def _by_channel(
    convert: Callable[[str], Any], context: Any, parameter: Any, pairs: tuple[str, ...]
) -> dict[str, Any] | None:
    found = {}
    for pair in pairs:
        name, _, value = pair.rpartition("=")
        with suppress(ValueError):
            if name.strip():
                found[name.strip()] = convert(value)
                continue
        raise click.BadParameter(f"expected {parameter.metavar}, not {pair!r}")
    return found or None


def _delimiter(value: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " ", "spaces": " "}.get(value, value)
    if len(mark) != 1 or mark in '"\r\n':
        raise ValueError("give one character, tab or space")
    return mark


def names_option(flag: str, about: str) -> Any:
    return option(flag, metavar="NAME,...", multiple=True, callback=_names, help=about)


def count_option(flag: str, about: str) -> Any:
    return option(flag, type=number_or_auto, metavar="N|auto", help=about)


def _channel_option(flag: str, name: str, value: str, convert: Any, about: str) -> Any:
    read = partial(_by_channel, convert)
    return option(flag, name, multiple=True, metavar=f"NAME={value}", callback=read, help=about)


DETECTOR = Flags(
    option("--window-size", type=int, help="Rows that define normal. [default: 1000]"),
    count_option("--n-components", "Number of factors. [default: 2]"),
    count_option("--n-lags", "Longest delay between channels, in rows. [default: 2]"),
    option(
        "--robust/--no-robust", default=None, help="Let no spike bend the model. [default: True]"
    ),
    option("--refit-every", type=int, help="Rows between refits. [default: 300]"),
    option("--warmup", type=int, help="Rows before the first score. [default: 300]"),
    option("--false-alarm-rate", type=float, help="Share of normal rows flagged. [default: 0.001]"),
    option(
        "--adapt-after", type=int, help="Rows until a lasting change is normal. [default: 1000]"
    ),
    option(
        "--differencing", type=click.Choice(["diff", "log"]), help="Score changes or log returns."
    ),
    names_option("--checks", "The checks that may raise an alarm. [default: all]"),
    names_option("--seasons", "Periods such as 288 or 1d,7d, or none. [default: auto]"),
    _channel_option(
        "--kind", "kinds", "KIND", str.strip, "A channel's kind: level, total, angle or price."
    ),
    _channel_option(
        "--min-change",
        "min_change",
        "SIZE",
        float,
        "A smaller departure of that channel is never an alarm.",
    ),
    option("--incident-gap", type=int, help="Alarms this near are one incident. [default: 100]"),
    option("--off-when", metavar="TEXT", help="Pass over rows while this holds: 'speed < 5'."),
    _channel_option(
        "--direction",
        "directions",
        "up|down",
        str.strip,
        "A departure of that channel the other way is no alarm.",
    ),
)

FIELDS = Flags(
    names_option("--time-column", "The time, or a date and a clock. [default: found]"),
    names_option("--ignore", """Fields to leave out. Quote one with a comma: '"T, °C"'."""),
    names_option("--columns", "The only fields to use."),
    option("--day-first/--month-first", default=None, help="How to read 01/02/2024."),
)

STREAMS = Flags(
    option("--key-field", metavar="NAME", help="The field that names each record's stream."),
    option("--name-field", metavar="NAME", help="For one reading a record: its channel's name."),
    option("--value-field", metavar="NAME", help="And its value. [default: value]"),
    option("--interval", metavar="TIME", help="Gather readings into rows this far apart, as 1s."),
    option("--grace", metavar="TIME", help="How late a reading may be. [default: one interval]"),
    option(
        "--fill",
        type=click.Choice(["missing", "carry"]),
        help="For a silent channel. [default: missing]",
    ),
)

FILE = Flags(
    option("--encoding", help="Such as cp1251. [default: found]"),
    option("--delimiter", type=_delimiter, metavar="MARK", help="A character, tab or space."),
    option("--decimal", type=click.Choice([".", ","]), help="How to read 1,234 and 1.234."),
    option("--skip-lines", type=click.IntRange(0, 250), help="Lines to pass over at the top."),
    option("--header/--no-header", default=None, help="Whether a row names the columns."),
    option("--order", type=click.Choice(["as-is", "reverse"]), help="[default: oldest first]"),
    option("--sheet", metavar="NAME|N", help="A workbook's sheet. [default: the longest]"),
    option("--unnamed", type=click.Choice(["first", "last"]), help="What a short header lacks."),
    option(
        "--files",
        type=click.Choice(["follow", "join", "streams"]),
        help="Several files are one feed in turn, sensors, or machines. [default: found]",
    ),
)


def _urls(name: str, about: str) -> Any:
    variable = f"STREAMDPC_{name.upper()}"
    return option(
        f"--{name}",
        multiple=True,
        metavar="URL",
        envvar=variable,
        help=f"{about} Or set {variable}.",
    )


ALERTS = Flags(
    _urls("notify", "Tell a person of major incidents, by mail, chat or phone."),
    _urls("webhook", "Post each major incident's record."),
    _urls("alertmanager", "Keep an alert firing for each major incident."),
    option("--notify-within", metavar="TIME", help="An older incident calls nobody. [default: 2d]"),
    option(
        "--outbox", metavar="FILE", help="Keep unsent messages here. [default: beside any --state]"
    ),
)

OUTPUTS = Flags(
    option("-o", "--output", metavar="FILE", help="[default: standard output]"),
    option("--format", "form", type=click.Choice(["csv", "jsonl"]), help="[default: csv]"),
    option("--plot", metavar="FILE", help="Draw the feed, the score and the alarms."),
    option("--incidents", metavar="FILE", help="Write the incidents, as CSV or JSON Lines."),
    option("--report", metavar="FILE.html", help="Write one page that can be mailed."),
)

METRICS = Flags(
    option(
        "--metrics-port", type=click.IntRange(1, 65535), help="Serve metrics and health checks."
    ),
    option("--metrics-host", help="[default: 127.0.0.1]"),
)

emit = option("--emit", type=click.Choice(["all", "anomalies"]), help="[default: all]")
checkpoint_interval = option("--checkpoint-interval", metavar="TIME", help="[default: 60s]")
idle_timeout = option(
    "--idle-timeout", metavar="TIME", help="Evict a stream idle this long. [default: 7d]"
)
cleaned = option("--cleaned", is_flag=True, help="Add the cleaned row to each record.")
history = option(
    "--history",
    type=click.Path(exists=True),
    help="Rows known to be good, from which a stream with no saved state starts.",
)
normal_until = option(
    "--normal-until", metavar="TIME|ROW", help="The rows before this are known to be good."
)
known = option(
    "--known",
    type=click.Path(exists=True, dir_okay=False, allow_dash=True),
    help="Backtest against this file's starts and ends.",
)
fail_on = option(
    "--fail-on",
    type=click.Choice(["major", "minor"]),
    help="Exit with 3 if there was such an incident, or a graver one.",
)
strict = option("--strict", is_flag=True, help="Stop at the first broken row.")
INPUT = click.Path(exists=True, allow_dash=True)
file_argument = click.argument("file", nargs=-1, required=True, type=INPUT)


@contextmanager
def opened(paths: Sequence[str], flags: dict[str, Any]) -> Iterator[Any]:
    """Take the flags that say how to read files, and give their `Feed`."""
    from streamdpc_connectors import Layout
    from streamdpc_connectors.files.blocks import Faults
    from streamdpc_connectors.files.description import Overrides
    from streamdpc_connectors.files.feed import Feed

    fields = FIELDS.take(flags) | STREAMS.take(flags)
    if "name_field" in fields:
        fields.setdefault("interval", "auto")
    layout, overrides = (
        Layout(**fields),
        Overrides(**FILE.take(flags), budget=flags.pop("budget", None)),
    )
    faults = Faults(flags.pop("strict", False), quiet=bool(overrides.budget))
    with closing(Feed(paths, lambda: layout, overrides, faults)) as feed:
        yield feed
