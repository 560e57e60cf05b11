"""From a command's files to rows. Every command that reads files comes through here."""

import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

from streamdpc_connectors.files.blocks import Block, Faults, gathered
from streamdpc_connectors.files.description import FILE_KEY, Description, Overrides
from streamdpc_connectors.files.guess import respelled
from streamdpc_connectors.files.guess_files import Rows, Surveyed, arrange
from streamdpc_connectors.files.guess_table import OnlyHeader
from streamdpc_connectors.files.joining import Joiner
from streamdpc_connectors.files.members import Member, members_of
from streamdpc_connectors.files.reader import Reader, joined_rows
from streamdpc_connectors.streams.errors import InputError
from streamdpc_connectors.streams.layout import Layout
from streamdpc_connectors.streams.row_time import seconds_of

logger = logging.getLogger("streamdpc")

_UNGATHERED = {"interval": None, "grace": None, "fill": "missing"}


class Input(NamedTuple):
    """A file, or several that have been joined. ``position`` is in bytes, where it has a size."""

    name: str
    described: Description
    blocks: Iterator[Block]
    is_live: bool = False
    size: int | None = None
    position: Callable[[], int] = int


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the input's name in front of what is wrong with it."""
    try:
        yield
    except InputError as error:
        raise ValueError(f"{name}: {error}") from None


class Feed:
    """``layout`` is asked anew for each input, since an earlier one may have settled some of it."""

    def __init__(
        self,
        paths: Sequence[str],
        layout: Callable[[], Layout],
        given: Overrides,
        faults: Faults,
        may_reshape: Callable[[], bool] = lambda: True,
    ) -> None:
        self._layout, self._given, self.faults, self._may_reshape = (
            layout,
            given,
            faults,
            may_reshape,
        )
        self._stack = ExitStack()
        self.members = members_of(paths, self._stack)
        self.arrangement: str | None = None  # once it is known, if there is anything to arrange

    def close(self) -> None:
        self._stack.close()

    def inputs(
        self, gathers: bool = True, may_be_empty: bool = False
    ) -> Generator[Input, None, None]:
        """Yield each in turn. A caller that ``gathers`` single readings gets them sorted."""
        members, asked, key_field = self.members, self._given.files, self._layout().key_field
        if len(members) > 1 and self._given.budget:
            self._given = replace(self._given, budget=self._given.budget / len(members))
        key_field = None if self._given.is_history else key_field
        if asked in ("join", "streams") and key_field not in (None, FILE_KEY):
            raise ValueError(f"--files {asked} cannot go with --key-field")
        if key_field in (None, FILE_KEY) and (len(members) > 1 or asked in ("join", "streams")):
            files = self._survey()
            self.arrangement = arrange(files, asked) if files else "follow"
            if files and self.arrangement != "follow":
                self._announce(files)
                for key, group in groupby(
                    sorted(files, key=lambda f: f.key or ""), lambda f: f.key
                ):
                    yield from self._stream(key, list(group), gathers)
                return
            if files and all(file.span and file.member.is_found for file in files):
                files.sort(key=lambda file: file.span or ())
            members = [file.member for file in files] or members
            if len(members) > 1:
                logger.info("%d files are read in turn, as one feed (see --files)", len(members))
        for member in members:
            yield from self._one(member, None, gathers, may_be_empty or len(members) > 1)

    def rows(self) -> Iterator[tuple[Description, Block]]:
        """Yield whole rows, for a command that keeps no state."""
        n_rows = 0
        for each in self.inputs():
            with naming(each.name):
                for block in gathered(each.blocks, each.described, self.faults):
                    n_rows += len(block.rows)
                    yield each.described, block
        if not n_rows:
            raise ValueError(f"{self.members[0].name}: {self.faults.no_rows}")

    @contextmanager
    def reader(self) -> Iterator[Reader]:
        """Open the only file afresh."""
        with naming(self.members[0].name), ExitStack() as stack:
            yield self._reader(self.members[0], stack, self._layout(), self._given)

    def _reader(self, member: Member, stack: ExitStack, layout: Layout, given: Overrides) -> Reader:
        layout = replace(layout, key_field=None) if layout.key_field == FILE_KEY else layout
        self.faults.place = f"{member.name}, " if len(self.members) > 1 else ""
        return Reader(
            stack.enter_context(closing(member.open())), layout, given, self._may_reshape()
        )

    def _one(
        self, member: Member, key: str | None, gathers: bool, may_be_empty: bool
    ) -> Iterator[Input]:
        with ExitStack() as stack:
            with naming(member.name):
                try:
                    reader = self._reader(member, stack, self._layout(), self._given)
                except OnlyHeader:
                    if not may_be_empty:
                        raise
                    logger.warning("%s has a header and no rows", member.name)
                    return
                described, blocks = reader.read(self.faults, gathers)
            if key:
                described = replace(described, layout=replace(described.layout, key_field=FILE_KEY))
                blocks = (block._replace(keys=[key] * len(block.rows)) for block in blocks)
            source = reader.source
            yield Input(member.name, described, blocks, source.live, source.size, source.position)

    def _part_of(self, member: Member, stack: ExitStack, order: bool | None = None) -> Reader:
        """Open a file that need not have every column that the flags name."""
        layout = self._layout()
        plain = replace(layout, columns=(), **({} if layout.name_field else _UNGATHERED))  # type: ignore[arg-type]
        plain = plain if order is None else replace(plain, day_first=order)
        given = replace(self._given, optional=layout.ignore, labels=None, may_be_unused=True)
        return self._reader(member, stack, plain, given)

    def _survey(self) -> list[Surveyed]:
        """Return nothing if they can only be read in turn."""
        if any(member.is_live for member in self.members):
            return []
        files = []
        for member in self.members:
            with naming(member.name), ExitStack() as stack:
                try:
                    reader = self._part_of(member, stack)
                except InputError as error:
                    if member.is_found or isinstance(error, OnlyHeader):
                        logger.warning("%s is passed over: %s", member.name, error)
                        continue
                    raise
                files.append(
                    Surveyed(
                        member, reader.described, reader.span(), partial(self._rows_of, member)
                    )
                )
        return [] if any(file.described.layout.key_field for file in files) else files

    def _rows_of(self, member: Member) -> Rows:
        with naming(member.name), ExitStack() as stack:
            described, blocks = self._part_of(member, stack).read(
                Faults(False, quiet=True), True, False
            )
            for block in blocks:
                for stamp, readings in zip(block.times, block.readings(), strict=True):
                    yield seconds_of(stamp, bool(described.layout.day_first)), readings

    def _announce(self, files: list[Surveyed]) -> None:
        keys = list(dict.fromkeys(file.key or "" for file in files))
        what = f"{len(keys)} machine(s), with a stream for each: {', '.join(keys)}"
        what = "sensors, and are joined on time" if self.arrangement == "join" else what
        logger.info("the %d file(s) are %.300s (--files decides otherwise)", len(files), what)

    def _stream(self, key: str | None, files: list[Surveyed], gathers: bool) -> Iterator[Input]:
        is_plain = all(file.names == files[0].names == {n: n for n in file.names} for file in files)
        if key and is_plain:
            for file in sorted(files, key=lambda file: file.span or ()):
                yield from self._one(file.member, key, gathers, True)
            return
        if self._given.labels:
            raise ValueError("--labels marks rows, and joining files makes new ones: use --known")
        layout, joiner = self._layout(), Joiner(self.faults)
        orders = {file.described.layout.day_first for file in files} - {None}
        order = orders.pop() if len(orders) == 1 else None  # one file's dates settle the others'
        aliases: dict[str, list[str]] = {}
        for file in files:
            with naming(file.member.name), ExitStack() as stack:
                self._part_of(file.member, stack, order).pour(joiner, self.faults, file.names)
            for name, own in file.names.items():
                aliases.setdefault(name, []).append(own)
        name = key or ", ".join(sorted({file.member.folder or "the files" for file in files}))
        described = Description("table", origin=f"{len(files)} file(s)", dated=True)
        described.left_out = {n: why for f in files for n, why in f.described.left_out.items()}
        described.layout = Layout(
            time_column=files[0].described.layout.time_column, key_field=key and FILE_KEY
        )
        with naming(name):
            blocks = joined_rows(
                joiner, described, _by_file(layout, aliases, described), self._given, key
            )
        logger.info("%s", described)
        yield Input(name, described, blocks)


def _by_file(layout: Layout, aliases: dict[str, list[str]], described: Description) -> Layout:
    """The flags may name a channel as its file does, or as the feed does."""
    known = [*aliases, *described.left_out]
    columns = [
        own for name in layout.columns for own in aliases.get(respelled(name, known), [name])
    ]
    return replace(layout, columns=columns)
