"""Guess a table's delimiter, header and decimal mark from its first lines."""

import re
from collections import Counter
from collections.abc import Callable

from streamdpc_connectors.files.cells import split_rows
from streamdpc_connectors.files.description import SPACES, Description, Overrides
from streamdpc_connectors.files.guess_header import choose_header, column_names, with_groups
from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.limits import MAX_FIELDS
from streamdpc_connectors.streams.times import looks_like_time
from streamdpc_connectors.streams.values import AMBIGUOUS, STATES, bare, parse_number, to_number

_MANY = 200
Rows = list[tuple[int, list[str]]]


class NoRows(InputError):
    """The sample holds no row of data, though more lines may bring one."""


class OnlyHeader(NoRows):
    """As a day's export is, when nothing was recorded."""


def guess_table(lines: list[str], given: Overrides) -> tuple[Description, list[list[str]]]:
    """Return the description so far, and the sample's rows of data."""
    skip = given.skip_lines or 0
    whole, lines = lines, [""] * skip + lines[skip:]
    delimiter = given.delimiter or _delimiter(lines)
    rows = _rows(lines, delimiter)
    if not rows:
        raise NoRows("it is empty")
    width = _usual_width(rows)
    if width > MAX_FIELDS:
        raise InputError(f"it has {width} columns, and the limit is {MAX_FIELDS}")
    start = _first_data_row(rows, width)
    if not start and (_is_numbered_header(rows) if given.header is None else given.header):
        start = 1
    data = [cells for _, cells in rows[start:] if len(cells) == width]
    if not data:
        raise OnlyHeader("it has a header and no rows")
    above = [cells for _, cells in rows[:start]]
    header = None if given.header is False else with_groups(choose_header(above, data), above)
    description = Description(
        "table",
        names=column_names(header, data, given.unnamed),
        delimiter=delimiter,
        decimal=given.decimal or _decimal(rows[start:]),
        first_line=rows[start][0],
        passed_over=len(above) - (header is not None),
        title="\n".join(line for line in whole[: rows[start][0]] if len(line) < 1000),
    )
    return description, data


def _rows(lines: list[str], delimiter: str) -> Rows:
    return [(i, cells) for i, cells in split_rows(lines, delimiter, final=True) if cells]


def _is_number(cell: str) -> bool:
    number = parse_number(cell)
    return number is not None and number == number


def _is_value(cell: str) -> bool:
    return to_number(cell) is not None or looks_like_time(cell)


def _usual_width(rows: Rows) -> int:
    """The commonest width of the rows that hold a number; of equals, the last."""
    widths = [len(cells) for _, cells in rows if any(map(_is_number, cells))]
    return Counter(reversed(widths or [len(rows[-1][1])])).most_common(1)[0][0]


def _delimiter(lines: list[str]) -> str:
    """Choose the delimiter under which the most of the text reads as even rows of values."""
    filled = [line for line in lines if line.strip()]
    tail = filled[-20:]

    def merit(delimiter: str) -> tuple[float, bool]:
        rows = _rows(tail, delimiter)
        width = _usual_width(rows) if rows else 0
        even = [cells[:50] for _, cells in rows if len(cells) == width]
        # A time may have words after it, but not the rest of the row.
        values = sum(
            _is_value(cell) and not (looks_like_time(cell) and re.search(r"[;|\t]", cell))
            for cells in even
            for cell in cells
        )
        if width < 2 or (delimiter == "," and _is_one_column_with_decimal_commas(filled)):
            return 0.0, False
        if delimiter == SPACES and not any(_is_number(cell) for cells in even for cell in cells):
            return 0.0, False  # it has only split a date from its clock
        return round(values / len(rows) / min(width, 50), 1), values > 0

    merits = {delimiter: merit(delimiter) for delimiter in ("\t", ";", ",", "|", SPACES)}
    best = max(merits, key=merits.__getitem__)
    return best if merits[best][1] else ";"  # one column, whose commas are then decimal ones


def _is_one_column_with_decimal_commas(lines: list[str]) -> bool:
    rest = [line.strip() for line in lines[1:]]
    numbered = all(line.startswith(f"{i + 1},") for i, line in enumerate(rest))  # as R writes it
    return (
        "," not in lines[0] and not numbered and all(re.fullmatch(r"-?\d+(,\d+)?", s) for s in rest)
    )


def _first_data_row(rows: Rows, width: int) -> int:
    """Find the first row that is like the later ones: values where they have values."""
    numeric = [cells for _, cells in rows if len(cells) == width and any(map(_is_number, cells))]
    has_states = any(cell.strip().lower() in STATES for cell in rows[-1][1])
    if not numeric and (len(rows) > _MANY or has_states):  # a sensor may read in words
        numeric = [
            cells for _, cells in rows if len(cells) == width and any(map(looks_like_time, cells))
        ]
    later = numeric[-20:]
    if not later:
        # A header may have a line of units under it, but then no figure follows the first line.
        figures = any(re.search(r"\d\d", "".join(cells)) for _, cells in rows[1:])
        problem = NoRows if figures or len(rows) > 3 else OnlyHeader
        raise problem("no row holds numbers; if some do, pass --delimiter")

    def usually(test: Callable[[str], bool]) -> list[int]:
        return [j for j in range(width) if 2 * sum(map(test, (c[j] for c in later))) > len(later)]

    times, numbers = usually(looks_like_time), usually(_is_number)

    def is_data(cells: list[str]) -> bool:
        if len(cells) != width:
            return False
        if times and cells[times[0]].strip():
            return looks_like_time(cells[times[0]])
        filled = [cells[j] for j in numbers or range(width) if cells[j].strip()]
        if not any(map(_is_number, cells)) and (times or "-" in filled):  # units, such as -,-,-
            return False
        return 2 * sum(parse_number(cell) is not None for cell in filled) > len(filled)

    def begins(i: int) -> bool:  # a title may have a date in just the right column
        ahead = rows[i : i + (1 if any(map(_is_number, rows[i][1])) else 4)]
        return all(is_data(cells) for _, cells in ahead)

    return next(filter(begins, range(len(rows))), len(rows))


def _is_numbered_header(rows: Rows) -> bool:
    """Columns named 0, 1, 2, as pandas names them."""
    cells = [cell.strip() for cell in rows[0][1] if cell.strip()]
    return (
        len(cells) > 1
        and cells == [str(j) for j in range(len(cells))]
        and len(rows) > 1
        and not all(cell.strip().isdigit() for cell in rows[1][1])
    )


def _decimal(rows: Rows) -> str | None:
    """Return the mark that the unambiguous numbers agree on."""
    marks: Counter[str] = Counter()
    doubtful = None
    for line, cells in rows[:100]:
        for cell in cells:
            if ("," in cell or "." in cell) and _is_number(cell):
                text = bare(cell)
                if AMBIGUOUS.fullmatch(text):
                    doubtful = doubtful or ("," in text and (line, text))
                    continue
                last = max(".,", key=text.rfind)
                marks[last if text.count(last) == 1 else ".,".replace(last, "")] += 1
    if len(marks) == 1:
        return next(iter(marks))
    if doubtful:
        raise InputError(
            f"line {doubtful[0] + 1}: in {doubtful[1]} the comma could mark decimals or "
            "thousands: pass --decimal , or --decimal ."
        )
    return None
