"""Look at stretches from all through a file on disk, and at its end."""

import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple, TypeVar

from streamdpc_connectors.files.text import Lines, Source
from streamdpc_connectors.streams.errors import InputError

_MOST_STRETCHES = 12
Item = TypeVar("Item")


class Stretches(NamedTuple):
    items: list  # lines, or a Parquet file's rows
    is_whole: bool
    has_end: bool


def thinned(parts: Iterable[Item], deadline: float) -> tuple[list[Item], bool, bool]:
    """Return some evenly spread parts and the last two, whether those are all, and if it ended."""
    kept: list[Item] = []
    last: list[tuple[int, Item]] = []
    stride, has_end = 1, True
    for i, part in enumerate(parts):
        last = [*last[-1:], (i, part)]
        if i % stride == 0:
            kept.append(part)
        if len(kept) > _MOST_STRETCHES:
            kept, stride = kept[::2], 2 * stride
        if time.monotonic() > deadline:
            has_end = False
            break
    by_place = dict([*((stride * i, part) for i, part in enumerate(kept)), *last])
    return [by_place[i] for i in sorted(by_place)], stride == 1 and has_end, has_end


def lines_across(source: Source, encoding: str, size: int, deadline: float) -> Stretches:
    """Each stretch has about ``size`` bytes. A compressed file is read until the ``deadline``."""
    parts, is_whole, has_end = [b""], False, False
    with source.from_start(), suppress(InputError):  # the real reader will report any damage
        if source.can_seek and (source.size or 0) > _MOST_STRETCHES * size:
            parts, has_end = list(_sought(source, size)), True
        else:
            parts, is_whole, has_end = thinned(_evenly(source.chunks(), size), deadline)
            if is_whole:
                parts = [b"".join(parts)]
            elif len(parts) > 2:
                parts[-2:] = [parts[-2] + parts[-1]]
    lines: list[str] = []
    for i, part in enumerate(parts):
        own = Lines.of_bytes(parts[0][:4], part, encoding)
        lines += own[bool(i) : None if has_end and i == len(parts) - 1 else -1]
    if lines[-1:] == [""]:  # after the last newline; it would send all the slow way
        lines.pop()
    return Stretches(lines, is_whole, has_end)


def _sought(source: Source, size: int) -> Iterator[bytes]:
    for i in range(_MOST_STRETCHES):
        place = ((source.size or 0) - size) * i // (_MOST_STRETCHES - 1)
        source.file.seek(place - place % 4)  # where a character of UTF-16 or UTF-32 may begin
        yield source.file.read(size + place % 4)


def _evenly(chunks: Iterable[bytes], size: int) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        rest += chunk
        whole = len(rest) - len(rest) % size
        yield from (rest[start : start + size] for start in range(0, whole, size))
        rest = rest[whole:]
    yield rest
