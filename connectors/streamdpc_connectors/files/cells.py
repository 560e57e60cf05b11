"""Split a table's lines into cells."""

import csv
from collections.abc import Iterator

from streamdpc_connectors.files.description import SPACES
from streamdpc_connectors.streams.limits import MAX_RECORD_BYTES

# A quote that is still open after this many lines was a stray one.
_MOST_LINES_IN_A_ROW = 20

csv.field_size_limit(max(csv.field_size_limit(), MAX_RECORD_BYTES))


def split_line(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == SPACES else line.split(delimiter)
    if delimiter == SPACES:
        line = line.strip().replace("\t", " ")
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _left_open(text: str, delimiter: str) -> bool:
    return (
        '"' in text
        and split_line(text + "\n", delimiter)[-1].endswith("\n")
        and text.count('"') % 2 == 1
    )


def split_rows(
    lines: list[str], delimiter: str, final: bool
) -> Iterator[tuple[int, list[str] | None]]:
    """Yield the index of each row's first line, and its cells. Empty rows are passed over.

    A quoted cell may span lines. If the last row is unfinished and more lines may come, its
    cells are None.
    """
    i = 0
    while i < len(lines):
        start, text = i, lines[i]
        i += 1
        if _left_open(text, delimiter):
            following = lines[i : i + _MOST_LINES_IN_A_ROW]
            closing = next((n for n, line in enumerate(following) if line.count('"') % 2), None)
            if closing is not None and _closes(following[closing], delimiter):
                text = "\n".join([text, *following[: closing + 1]])
                i += closing + 1
            elif closing is None and not final and len(following) < _MOST_LINES_IN_A_ROW:
                yield start, None
                return
        cells = split_line(text, delimiter)
        if any(map(str.strip, cells)):
            yield start, cells


def _closes(line: str, delimiter: str) -> bool:
    """Whether the line's first lone quote ends a cell."""
    after = line.replace('""', "").partition('"')[2]
    return not after.strip() or after.startswith(delimiter)
