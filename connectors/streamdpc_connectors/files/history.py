"""Read the file of --history."""

from collections import defaultdict
from contextlib import closing
from dataclasses import replace

from streamdpc_connectors.files.blocks import Faults
from streamdpc_connectors.files.description import Overrides
from streamdpc_connectors.files.feed import Feed
from streamdpc_connectors.streams.history import History, Stretch
from streamdpc_connectors.streams.layout import Layout


def read_history(path: str, layout: Layout, given: Overrides | None = None) -> History:
    """The source's layout is used as far as the file has its fields, and the rest is guessed."""
    stretches: dict[str | None, list[Stretch]] = defaultdict(list)
    given, faults = replace(given or Overrides(), is_history=True, labels=None), Faults(False)
    with closing(Feed([path], lambda: layout, given, faults)) as feed:
        for described, block in feed.rows():
            seconds = block.seconds(described.layout.day_first)
            for key, rows in block.rows_by_key().items():
                stretches[key].append(Stretch(block.names, block.values[rows], seconds[rows]))
    return History(stretches)
