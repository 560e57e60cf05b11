"""Say what several files are to each other: one feed in turn, sensors to join, or machines."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from streamdpc_connectors.files.description import Description
from streamdpc_connectors.files.guess_header import says_nothing
from streamdpc_connectors.files.members import Member

_DATE_IN_NAME = re.compile(
    r"[ _.-]*(19|20)\d\d[ _.-]?[01]\d([ _.-]?[0-3]\d([ _.T-]?\d{2}([_.:-]?\d\d){0,2})?)?"
)
_ROWS_COMPARED = 20

Rows = Iterator[tuple[float, dict[str, float]]]


@dataclass(eq=False)
class Surveyed:
    member: Member
    described: Description
    span: tuple[float, float] | None  # in seconds
    rows: Callable[[], Rows]  # its times and readings, oldest first
    key: str | None = None
    names: dict[str, str] = field(default_factory=dict)  # its channels' names in the feed

    @property
    def stem(self) -> str:
        """A sensor's or a machine's files for several days share it."""
        return (
            _DATE_IN_NAME.sub("", self.member.stem).strip(" _.-")
            or self.member.folder
            or self.member.stem
        )

    @property
    def channels(self) -> list[str]:
        return self.described.sensors or self.described.channels


def arrange(files: Sequence[Surveyed], asked: str | None) -> str:
    """Return "follow", "join" or "streams", having given each file its key and its names."""
    if asked == "follow" or not (asked or all(f.span and f.described.dated for f in files)):
        return "follow"
    together = _side_by_side(files)
    if not (asked or together):
        return "follow"
    for file in files:
        is_mute = asked != "streams" and all(map(says_nothing, file.channels))
        lone = len(file.channels) == 1
        file.names = {
            n: (file.stem if lone else f"{file.stem}.{n}") if is_mute else n for n in file.channels
        }
    rivals = [
        (a, b) for a, b in together if 2 * len(_shared(a, b)) > min(len(a.names), len(b.names))
    ]
    if asked == "streams" or (rivals and not asked):
        _give_keys(files, rivals)
    for a, b in (pair for pair in together if pair[0].key == pair[1].key):
        shared = _shared(a, b)
        for file, other in ((a, b), (b, a)) if shared else ():
            mark = file.stem if file.stem != other.stem else _unlike(file, other)
            for twin in (f for f in files if f is file or (f.stem == mark and f.key == file.key)):
                twin.names = {
                    n: f"{mark}.{own}" if own in shared else own for n, own in twin.names.items()
                }
    return "streams" if files[0].key else "join"


def _shared(a: Surveyed, b: Surveyed) -> set[str]:
    return set(a.names.values()) & set(b.names.values())


def _unlike(file: Surveyed, other: Surveyed) -> str:
    member = file.member
    return member.stem if member.stem != other.member.stem else member.folder or member.name


def _give_keys(files: Sequence[Surveyed], rivals: list[tuple[Surveyed, Surveyed]]) -> None:
    """Take the plainest part of their names that tells the machines apart."""
    ways: list[Callable[[Surveyed], str]] = [
        lambda file: file.stem,
        lambda file: file.member.folder,
        lambda file: file.member.stem,
        lambda file: file.member.name,
    ]
    for way in ways:
        if all(map(way, files)) and all(way(a) != way(b) for a, b in rivals):
            break
    for file in files:
        file.key = way(file)
    counts = Counter(file.key for file in files)
    for file in (file for file in files if counts[file.key] == 1):
        file.names = {name: name for name in file.channels}


def _side_by_side(files: Sequence[Surveyed]) -> list[tuple[Surveyed, Surveyed]]:
    """Return the pairs that cover the same hours, and are not two exports of one feed."""
    spanned = sorted(((f.span, f) for f in files if f.span), key=lambda pair: pair[0])
    pairs, feeds = [], {file: file for file in files}  # the first export of each one's feed
    for i, ((start, end), file) in enumerate(spanned):
        earlier = [(span, f) for span, f in spanned[:i] if span[1] >= start]
        beside = [
            f for (a, b), f in earlier if 2 * (min(b, end) - start) >= min(b - a, end - start)
        ]
        if beside and set(file.channels) & set(beside[-1].channels) and _repeats(beside[-1], file):
            feeds[file] = feeds[beside[-1]]
        pairs += [(other, file) for other in beside if feeds[other] is not feeds[file]]
    return pairs


def _repeats(first: Surveyed, later: Surveyed) -> bool:
    """Whether the later file has the first one's readings, where those move at all."""

    def moves(rows: Rows) -> Rows:
        last: dict[str, float] = {}
        for time, readings in rows:
            if moved := {
                n: v for n, v in readings.items() if v == v and last.setdefault(n, v) != v
            }:
                yield time, moved
            last.update(moved)

    wanted = {
        (t, name): v
        for t, moved in islice(moves(later.rows()), _ROWS_COMPARED)
        for name, v in moved.items()
    }
    end, same = max((time for time, _ in wanted), default=0.0), []
    for time, readings in first.rows():
        if time > end:
            break
        same += [wanted[time, name] == v for name, v in readings.items() if (time, name) in wanted]
    return len(same) > 0 and sum(same) > 0.8 * len(same)
