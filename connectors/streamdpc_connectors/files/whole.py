"""A whole file in memory, for an offline fit."""

from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

import numpy as np

from streamdpc.hosting import Array
from streamdpc_connectors.files.blocks import Block
from streamdpc_connectors.files.writers import csv_cell


class WholeFile:
    """As much of a data frame as a fit needs: ``columns``, and conversion to an array."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        blocks = list(blocks)
        self.times = [time for block in blocks for time in block.times]
        names = list(dict.fromkeys(name for block in blocks for name in block.names))
        values, start = np.full((len(self.times), len(names)), np.nan), 0
        for block in blocks:
            columns = list(map(names.index, block.names))
            values[start : start + len(block.rows), columns] = block.values
            start += len(block.rows)
        used = ~np.isnan(values).all(axis=0)
        self.columns = [name for name, keep in zip(names, used, strict=True) if keep]
        self._values = values[:, used]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self._values


def write_table(path: str, times: list[Any], names: list[str], columns: Iterable[Array]) -> None:
    """Write CSV. A column that runs past the times, as a factor does, gets rows with no time."""
    with open(path, "w", encoding="utf-8", newline="") as file:
        for cells in (["time", *names], *zip_longest(times, *(c.tolist() for c in columns))):
            file.write(",".join(map(csv_cell, cells)) + "\n")
