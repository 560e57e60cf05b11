"""Find a table's names among the rows above its data, and line them up with its columns."""

import logging
import re
from collections import Counter
from itertools import pairwise

from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.times import looks_like_epoch, looks_like_time
from streamdpc_connectors.streams.values import parse_number

logger = logging.getLogger("streamdpc")

INDEX = "(index)"  # the name of a first column that has none
TIME_NAME = re.compile(r"time|date|stamp|zeit|datum|^(ts?|when|day)$", re.IGNORECASE)
_COUNTER_NAME = re.compile(r"#|no?\.?|nr\.?|id|i|idx|index|row|record|sample|scan", re.IGNORECASE)
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%].{0,3}|\w{1,4}/\w{1,4}|-+"
    r"|[kMmµuhd]?(V|A|W|Wh|Pa|Hz|N|Nm|g|m|m3|s|l|L|B|J|bar|K|C|F|VA|var)|rpm|psi|ppm|deg ?\w?"
)
# A header may name this many last columns that no row has, such as one for comments.
_MOST_ABSENT = 3


_MUTE = re.compile(
    r"(column_\d+|_?val(ue)?s? ?[y\d]*|readings?|data|pv|y|state|measurement|measured|result|raw"
    r"|present.?value|wert|valeur|valor|min|max|avg|mean|average)?\s*([\[(].*[\])])?(_\d+)?",
    re.IGNORECASE,
)


def says_nothing(name: str) -> bool:
    """Whether a column's name leaves it open which sensor it is of."""
    return bool(_MUTE.fullmatch(name) or (_UNIT.fullmatch(name) and not name.isalpha()))


def with_groups(header: list[str] | None, above: list[list[str]]) -> list[str] | None:
    """Where names repeat, put in front of each the name of its group, from the row above."""
    cells = [[cell.strip() for cell in row] for row in above]
    at = next((i for i, row in enumerate(cells) if header and row[: len(header)] == header), 0)
    if (
        not (header and at)
        or len(set(header)) == len(header)
        or len(cells[at - 1]) < len(header) / 2
    ):
        return header
    groups = [*cells[at - 1], *[""] * len(header)]
    for j in range(1, len(groups)):  # a group's name stands over its first column
        groups[j] = groups[j] or groups[j - 1]
    counts = Counter(header)
    named = [f"{g}.{n}" if counts[n] > 1 and n else n for g, n in zip(groups, header, strict=False)]
    return named if len(set(named)) == len(named) else header


def choose_header(above: list[list[str]], data: list[list[str]]) -> list[str] | None:
    """Choose the row that holds the most names: a title has few, and units count for little."""
    width, fitting = len(data[0]), []
    for cells in above:
        cells = [cell.strip() for cell in cells]
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if cells[0] == "#" and len(cells) > width:  # it marks a comment, and names no column
            cells = cells[1:]
        is_title = width > 2 and cells and cells[0] and not any(cells[1:])
        if cells and not is_title and width - 1 <= len(cells) <= width + _MOST_ABSENT:
            fitting.append([cells[0].removeprefix("# "), *cells[1:]])
    if not fitting and above and sum(map(bool, above[-1])) > max(width / 2, 1):
        raise InputError(
            f"the header has {len(above[-1])} names, but the rows have {width} cells: pass "
            "--delimiter, or --no-header to number the columns"
        )

    def merit(cells: list[str]) -> float:
        words = {
            c for c in cells[:width] if c and parse_number(c) is None and not looks_like_time(c)
        }
        worth = sum(0.25 if _UNIT.fullmatch(word) else 1.0 for word in words)
        worth += max(_agreement(cells, data), 0) - 0.1 * abs(len(cells) - width)
        return worth / 2 if re.match(r"#\w", cells[0]) else worth

    return max(fitting, key=merit, default=None)


def column_names(header: list[str] | None, data: list[list[str]], unnamed: str | None) -> list[str]:
    width = len(data[0])
    if header is None:
        return [f"column_{j + 1}" for j in range(width)]
    if len(header) > width:
        if _agreement(header[-width:], data) > _agreement(header, data):
            header = header[-width:]
        else:
            logger.warning("no row has a cell for %s", ", ".join(header[width:]))
    elif len(header) < width:
        first = (unnamed or _unnamed_column(header, data)) == "first"
        header = ["", *header] if first else [*header, ""]
    if not header[0] or header[0] == "Unnamed: 0":
        header = [INDEX, *header[1:]]
    names: dict[str, None] = {}
    for j, given in enumerate(header[:width]):
        name = " ".join(given.split("\n")) or f"column_{j + 1}"
        while name in names:
            name = f"{name}_{j + 1}"
            logger.warning("two columns are named %.80r, so the later one is %.80r", given, name)
        names[name] = None
    return list(names)


def _agreement(names: list[str], data: list[list[str]]) -> int:
    """Count the names that suit their columns, less those that do not."""
    total = 0
    for name, cells in zip(names[:20], zip(*data[:30], strict=True), strict=False):
        is_dated = looks_like_time(cells[-1]) or looks_like_epoch(parse_number(cells[-1]) or 0)
        if TIME_NAME.search(name):
            total += 1 if is_dated or _rises(cells) else -1
        elif _COUNTER_NAME.fullmatch(name):
            total += _rises(cells) and not is_dated
        elif name:
            total -= looks_like_time(cells[-1])
    return total


def _rises(cells: tuple[str, ...]) -> bool:
    numbers = [parse_number(cell) for cell in cells]
    return len(cells) > 1 and all(
        a is not None and b is not None and a < b for a, b in pairwise(numbers)
    )


def _unnamed_column(header: list[str], data: list[list[str]]) -> str:
    """Say whether a header that is one name short lacks the first or the last."""
    first, *_, last = zip(*data, strict=True)
    if not any(map(str.strip, last)):  # each row ends in a delimiter
        return "last"
    if lead := _agreement(["", *header], data) - _agreement(header, data):
        return "first" if lead > 0 else "last"
    # R leaves the rows' names unnamed. They all differ, and are text or whole numbers.
    if len(set(first)) == len(first) and all(
        cell.strip().isdigit() or parse_number(cell) is None for cell in first
    ):
        return "first"
    raise InputError(
        f"the header has {len(header)} names, but the rows have {len(header) + 1} cells, and "
        "either end could lack its name: pass --unnamed first or --unnamed last"
    )
