"""Read a condition such as "speed < 5 and valve == 0". The text is parsed, and never run."""

import re
from collections.abc import Hashable, Mapping
from operator import eq, ge, gt, le, lt, ne
from typing import Any

import numpy as np

_COMPARISONS = {"<=": le, ">=": ge, "==": eq, "!=": ne, "<": lt, ">": gt, "=": eq}
_TERM = re.compile(
    rf"""\s*("[^"]+"|'[^']+'|[^<>=!"'\s][^<>=!]*?)\s*({"|".join(_COMPARISONS)})\s*"""
    r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)(?:\s+(and|or)\s+(?=\S)|\s*$)",
    re.IGNORECASE,
)
_LONGEST = 500


class Condition:
    """Comparisons of a channel with a number. ``and`` binds tighter than ``or``."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise TypeError(f"off_when must be text such as 'speed < 5', not {text!r:.60}")
        self._choices: list[list[tuple[str, Any, float]]] = [[]]
        at = 0
        while at < len(text) or not at:
            if len(text) > _LONGEST or not (term := _TERM.match(text, at)):
                raise ValueError(
                    "off_when must compare a channel with a number, as in 'speed < 5', and may "
                    f"join such parts with 'and' or 'or', in up to {_LONGEST} characters: "
                    f"{text[at:]!r:.60} does not"
                )
            name = term[1][1:-1] if term[1][0] in "\"'" else term[1]
            self._choices[-1].append((name, _COMPARISONS[term[2]], float(term[3])))
            self._choices += [[]] if (term[4] or "").lower() == "or" else []
            at = term.end()
        self.names = {name for terms in self._choices for name, _, _ in terms}

    @classmethod
    def of(cls, text: str | None) -> "Condition | None":
        return None if text is None else cls(text)

    def holds(self, readings: Mapping[Hashable, Any], n_rows: int, before: bool) -> np.ndarray:
        """Judge rows, given by channel. Where missing readings leave it open, nothing changes."""
        named = {str(key): values for key, values in readings.items()}
        truth = np.zeros(n_rows)  # 0, 1, or a half if it is open
        for terms in self._choices:
            joint = np.ones(n_rows)
            for name, compare, number in terms:
                values = named.get(name, np.nan)
                joint = np.minimum(joint, np.where(np.isnan(values), 0.5, compare(values, number)))
            truth = np.maximum(truth, joint)
        last_known = np.maximum.accumulate(np.where(truth == 0.5, -1, np.arange(n_rows)))
        return np.where(last_known < 0, before, truth[last_known] == 1)
