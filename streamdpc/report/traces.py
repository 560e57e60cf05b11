"""Keep as much of a stream as a page can show, in bounded memory."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from streamdpc._compile import Array
from streamdpc.incidents import Incident
from streamdpc.verdicts import Verdicts

ROW, TIME, SCORE = range(3)  # a table's first columns; then each channel, observed and expected
_LEAD_IN = 60  # rows shown before an incident
_DETAIL = 400  # points for one


class Thinned:
    """A table that keeps the highest-scoring row of each stretch, and doubles the stretches."""

    def __init__(self, table: Array) -> None:
        self.table, self.stretch = table, 1

    def add(self, rows: Array, limit: int) -> None:
        table = _stacked(self.table, rows)
        while len(table) > limit:
            self.stretch *= 2 if table[-1, ROW] - table[0, ROW] > (limit - 2) * self.stretch else 1
            places = table[:, ROW] // self.stretch
            order = np.lexsort((-np.nan_to_num(table[:, SCORE]), places))
            table = table[order[np.unique(places[order], return_index=True)[1]]]
        self.table = table


def _stacked(upper: Array, lower: Array) -> Array:
    """Channels that came later are missing from the upper rows."""
    if more := lower.shape[1] - upper.shape[1]:
        upper = np.pad(upper, ((0, 0), (0, more)), constant_values=np.nan)
    return np.concatenate([upper, lower])


class Trace:
    """One stream's score, and the rows around its open incident."""

    def __init__(self) -> None:
        self.rows = self.alarms = self.incidents = 0
        self.scores = Thinned(np.empty((0, 3)))
        self._column: dict[Hashable, int] = {}
        self._recent: Array = np.empty((0, 3))
        self._open: dict[str, Thinned] = {}
        self._spans: dict[str, tuple[float, float]] = {}  # the rows of its first and last alarm

    def add(self, verdicts: Verdicts, values: Array, seconds: Array, limit: int) -> None:
        """Take in rows. Call `detail` for each incident that they close, before any more."""
        n = len(verdicts)
        columns = [
            self._column.setdefault(name, 3 + 2 * len(self._column)) for name in verdicts.channels
        ]
        table = np.full((n, 3 + 2 * len(self._column)), np.nan)
        table[:, ROW], table[:, TIME] = self.rows + np.arange(n), seconds
        table[:, SCORE] = np.where(verdicts.score > 0, verdicts.score, np.nan)
        table[:, columns], table[:, np.array(columns, int) + 1] = values, verdicts.expected
        self.scores.add(table[:, :3], limit)
        table, n_old = _stacked(self._recent, table), len(self._recent)
        for incident in verdicts.incidents:
            at = n_old + np.flatnonzero(verdicts.incident == incident.id)
            if len(at):
                first = self._spans.get(incident.id, table[at[:1], ROW])[0]
                self._spans[incident.id] = first, table[at[-1], ROW]
            start = n_old if incident.id in self._open or not len(at) else max(at[0] - _LEAD_IN, 0)
            last = at[-1] if len(at) else n_old
            stop = len(table) if incident.state == "open" else last + _LEAD_IN
            self._open.setdefault(incident.id, Thinned(table[:0].copy())).add(
                table[start:stop], _DETAIL
            )
        self._recent = table[-_LEAD_IN:].copy()
        self.rows, self.alarms = self.rows + n, self.alarms + int(verdicts.is_anomaly.sum())

    def detail(self, incident: Incident) -> dict[str, Any] | None:
        """Return the rows of an incident's own channels, and forget the others."""
        self.incidents += 1
        if not (kept := self._open.pop(incident.id, None)):
            return None
        table = np.pad(kept.table, ((0, 0), (0, 2)), constant_values=np.nan)
        blank = table.shape[1] - 2  # for a channel of an earlier run
        columns = [min(self._column.get(c["name"], blank), blank) for c in incident.channels]
        pairs = [table[:, j : j + 2].T.copy() for j in columns]
        first, last = self._spans.pop(incident.id, (0, -1))
        own = np.flatnonzero((table[:, ROW] >= first) & (table[:, ROW] <= last)).tolist()
        return {"points": table[:, :3].copy(), "channels": pairs, "own": own[:1] + own[-1:]}
