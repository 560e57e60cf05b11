"""Log what may happen a thousand times a second, at a rate that a person can read."""

import logging
from collections.abc import Hashable
from math import inf
from time import monotonic

_QUIET_SECONDS = 30


class Notices:
    """The first of each kind is logged at once, and the rest are counted into a later line."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger
        self._said_at: dict[Hashable, float] = {}
        self._unsaid: dict[Hashable, tuple[int, str]] = {}  # their count, and the latest

    def warn(self, kind: Hashable, text: str) -> None:
        self._unsaid[kind] = self._unsaid.get(kind, (0, ""))[0] + 1, text
        self._say_if_due(kind)

    def flush(self, at_once: bool = False) -> None:
        """Log the counts that are due, since no later warning may come to carry them."""
        for kind in list(self._unsaid):
            self._say_if_due(kind, at_once)

    def _say_if_due(self, kind: Hashable, at_once: bool = False) -> None:
        if at_once or monotonic() - self._said_at.get(kind, -inf) >= _QUIET_SECONDS:
            count, text = self._unsaid.pop(kind)
            self._logger.warning("%s%s", text, f" (and {count - 1} more like it)" * (count > 1))
            self._said_at[kind] = monotonic()
