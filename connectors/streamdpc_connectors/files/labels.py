"""Keep a column of labels away from the detector."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from streamdpc_connectors.streams.blocks import Block
from streamdpc_connectors.streams.values import to_number

logger = logging.getLogger("streamdpc")

_LIKE_A_LABEL = re.compile(
    r"(is|has)?[ _.-]?(label|anomaly|anomalous|outlier|attack|fault|fail(ure|ed)?"
    r"|change[ _]?point|class|target)s?",
    re.IGNORECASE,
)


def warn_of_labels(channels: Iterable[str], sample: Sequence[dict[str, Any]]) -> None:
    for name in sorted(filter(_LIKE_A_LABEL.fullmatch, channels)):
        values = (to_number(row.get(name)) for row in sample)
        if {value for value in values if value == value} <= {0.0, 1.0, None}:
            logger.warning(
                "%.80r looks like a label, and is scored as a channel: pass it to --labels or "
                "--ignore",
                name,
            )


def split_labels(blocks: Iterable[Block], name: str) -> Iterator[Block]:
    """Take the column out of each block's readings. Any number but 0 marks a known incident."""
    is_told = False
    for block in blocks:
        is_label = np.array([other == name for other in block.names], bool)
        if not is_told and (is_told := bool((np.nan_to_num(block.values[:, is_label]) % 1).any())):
            logger.warning("--labels: %.80r holds fractions, and all but 0 marks a fault", name)
        marks: Any = np.nan_to_num(block.values[:, is_label]).any(axis=1).tolist()
        names = [other for other in block.names if other != name]
        yield block._replace(names=names, values=block.values[:, ~is_label], labels=marks)
