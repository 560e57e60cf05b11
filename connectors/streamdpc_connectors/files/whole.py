"""A whole file in memory, for an offline fit."""

import logging
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

import numpy as np

from streamdpc.hosting import Array
from streamdpc_connectors.files.description import Description
from streamdpc_connectors.files.writers import csv_cell
from streamdpc_connectors.streams.blocks import Block

logger = logging.getLogger("streamdpc")


class WholeFile:
    """As much of a data frame as a fit needs: ``columns``, and conversion to an array."""

    def __init__(self, parts: Iterable[tuple[Description, Block]]) -> None:
        descriptions, blocks = zip(*parts, strict=True)
        self.day_first = descriptions[0].layout.day_first
        if len(keys := {key for block in blocks for key in block.keys}) > 1:
            raise ValueError(
                f"a fit is of one stream, and there are {len(keys)}: give the rows of one"
            )
        self.times = [time for block in blocks for time in block.times]
        self.rows = [row for block in blocks for row in block.rows]
        self.index: Any = None  # the dates that plots show
        names = list(dict.fromkeys(name for block in blocks for name in block.names))
        values, start = np.full((len(self.times), len(names)), np.nan), 0
        for block in blocks:
            columns = list(map(names.index, block.names))
            values[start : start + len(block.rows), columns] = block.values
            start += len(block.rows)
        used = ~np.isnan(values).all(axis=0)
        self.columns = [name for name, keep in zip(names, used, strict=True) if keep]
        self._values = values[:, used]

    def difference(self, differencing: str) -> None:
        """Turn the readings into their changes or log returns. The first row has none."""
        values = self._values
        if differencing == "log":
            for name in np.array(self.columns)[(values <= 0).any(axis=0)].tolist():
                logger.warning(
                    "%.80r holds a price of zero or less, which is read as missing", name
                )
            values = np.log(np.where(values > 0, values, np.nan))
        self._values, self.times, self.rows = np.diff(values, axis=0), self.times[1:], self.rows[1:]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return self._values


def write_outliers(path: str, panel: WholeFile, weights: Array, repaired: Array) -> None:
    """Write each reading that a robust fit gave no weight. With no times, a row has its number."""
    observed = np.asarray(panel)
    rows, columns = np.nonzero((weights == 0) & ~np.isnan(observed))
    times = [panel.times[i] or panel.rows[i] for i in rows]
    cells = (
        np.array(panel.columns, object)[columns],
        observed[rows, columns],
        repaired[rows, columns],
    )
    write_table(path, times, ["channel", "observed", "repaired"], cells)


def write_table(
    path: str, times: list[Any], names: list[str], columns: Iterable[np.ndarray]
) -> None:
    """Write CSV. A column that runs past the times, as a factor does, gets rows with no time."""
    with open(path, "w", encoding="utf-8", newline="") as file:
        for cells in (["time", *names], *zip_longest(times, *(c.tolist() for c in columns))):
            file.write(",".join(map(csv_cell, cells)) + "\n")
