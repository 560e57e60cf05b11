"""Sum a run up as its gravest incidents, or else its most unusual rows."""

from collections import Counter
from collections.abc import Iterable
from heapq import nlargest
from typing import Any

import numpy as np

from streamdpc import Incident
from streamdpc.hosting import tracker_of, unusual_rows
from streamdpc.incidents import in_words, plural, rank_of
from streamdpc_connectors.streams.bulk import Part, Scored
from streamdpc_connectors.streams.records import top_channels

_MOST_INCIDENTS = 20
_MOST_UNUSUAL = 3


class Summary:
    """Its memory does not grow with the file."""

    def __init__(self) -> None:
        self.rows = self.warming_up = self.alarms = self.incidents = self.major = 0
        self.severities: set[str] = set()  # of this run's alarms
        self._began: dict[str, int] = {}  # the file's row, for each incident that is open
        self._rows_of: Counter[str | None] = Counter()  # by stream, in this run
        self._earlier_rows: dict[str | None, int] = {}
        self._weightiest: list[tuple[tuple[bool, float], str]] = []
        self._unusual: list[tuple[float, str]] = []

    def add(self, scored: Scored) -> None:
        block, verdicts, parts = scored
        self.rows += len(verdicts)
        self.warming_up += int((verdicts.status[verdicts.score == 0] == "warming_up").sum())
        self.alarms += int(verdicts.is_anomaly.sum())
        for i in np.flatnonzero(verdicts.is_anomaly).tolist():
            self.severities.add(verdicts.severity[i])
            self._began.setdefault(verdicts.incident[i], block.rows[i])
        for part in parts:
            key = part.stream.key
            self._rows_of[key] += len(part.verdicts)
            self._earlier_rows[key] = tracker_of(part.stream.detector).n_rows - self._rows_of[key]
        for part in parts if not self.alarms else ():
            if not part.is_normal:
                self._note_unusual(part)

    def add_incidents(self, incidents: Iterable[Incident]) -> None:
        for incident in incidents:
            self.incidents += 1
            self.major += incident.severity == "major"
            time = None if incident.start == incident.first_row else incident.start
            row = self._began.pop(incident.id, None)
            is_older = incident.first_row < self._earlier_rows.get(incident.key, 0)
            line = (
                f"{_place(None if is_older else row, time, incident.key)}: {incident.severity}, "
                f"{plural(incident.rows, 'row')}, peak {incident.peak:.3f}, "
                f"{incident.reason}: {incident}" + ", still open" * (incident.state == "open")
            )
            self._weightiest = nlargest(
                _MOST_INCIDENTS, [*self._weightiest, (rank_of(incident), line)]
            )

    def _note_unusual(self, part: Part) -> None:
        block = part.block
        for i, (shares, expected) in unusual_rows(part.stream.detector).items():
            score = float(part.verdicts.score[i])
            if len(self._unusual) < _MOST_UNUSUAL or score > self._unusual[-1][0]:
                numbers = shares.tolist(), block.values[i].tolist(), expected.tolist()
                told = "".join(
                    f", {in_words(c)}"
                    for c in top_channels(zip(block.names, *numbers, strict=False))[:1]
                )
                where = _place(block.rows[i], block.times[i], block.keys[i])
                line = f"{where}: score {score:.3f}{told}"
                self._unusual = nlargest(_MOST_UNUSUAL, [*self._unusual, (score, line)])

    def lines(self, goes_on: bool) -> list[str]:
        head = (
            f"{self.rows} rows ({self.warming_up} in warm-up), {self.alarms} flagged, "
            f"in {plural(self.incidents, 'incident')}"
        )
        shown = self._weightiest or self._unusual
        if self.rows and self.warming_up == self.rows and goes_on:
            head += "; warm-up carries on in the next run"
        elif self.rows and self.warming_up == self.rows:
            head += "; the feed ended before warm-up did, so try a lower --warmup or --normal-until"
        elif self.incidents:
            head += f", {self.major} major"
            head += f"; the gravest {len(shown)} are" * (self.incidents > len(shown))
        elif shown and not self.incidents:
            head += "; the most unusual rows were"
        return [head, *(f"  {line}" for _, line in shown)]


def _place(row: int | None, time: Any, key: str | None) -> str:
    parts = "since" if row is None else f"row {row}", time, key and f"[{key}]"
    return " ".join(map(str, filter(None, parts))) if row is not None or time else "an earlier run"
