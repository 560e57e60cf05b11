"""Sum a run up as its alarm episodes."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from heapq import heappush, heappushpop
from typing import Any

import numpy as np

from streamdpc_connectors.files.scoring import Scored

# Alarms with no more quiet rows than this between them are one episode.
_GAP = 5
_MOST_SHOWN = 20


@dataclass(order=True)
class Episode:
    peak: float
    order: int
    key: str | None = field(compare=False)
    row: int = field(compare=False)
    time: Any = field(compare=False)
    first: int = field(compare=False)  # positions within its stream
    last: int = field(compare=False)
    blame: Counter[str] = field(compare=False, default_factory=Counter)

    def __str__(self) -> str:
        total = self.blame.total() or 1.0
        top = [f"{n} {s / total:.0%}" for n, s in self.blame.most_common(3) if s >= 0.05 * total]
        where = "".join(f" {part}" for part in (self.time, self.key and f"[{self.key}]") if part)
        length = self.last - self.first + 1
        rows = f"{length} row{'s' * (length > 1)}"
        return f"row {self.row}{where}: {rows}, peak {self.peak:.3f}, {', '.join(top)}"


class Summary:
    """Keeps only the highest episodes, so its memory does not grow with the file."""

    def __init__(self) -> None:
        self.rows = self.warming_up = self.alarms = self.episodes = 0
        self._seen: Counter[str | None] = Counter()
        self._open: dict[str | None, Episode] = {}
        self._highest: list[Episode] = []

    def add(self, scored: Scored) -> None:
        block, verdicts = scored
        self.rows += len(verdicts)
        self.warming_up += int((verdicts.status[verdicts.score == 0] == "warming_up").sum())
        self.alarms += int(verdicts.is_anomaly.sum())
        streams: dict[str | None, Any] = {None: np.arange(len(verdicts))}
        if block.keys[0] is not None:
            streams = defaultdict(list)
            for i, key in enumerate(block.keys):
                streams[key].append(i)
        for key, rows in streams.items():
            alarms = np.flatnonzero(verdicts.is_anomaly[rows])
            for run in np.split(alarms, np.flatnonzero(np.diff(alarms) > _GAP + 1) + 1):
                if len(run):
                    self._extend(key, self._seen[key] + run, np.asarray(rows)[run], scored)
            self._seen[key] += len(rows)

    def _extend(self, key: str | None, positions: Any, rows: Any, scored: Scored) -> None:
        block, verdicts = scored
        episode = self._open.get(key)
        if episode is None or positions[0] - episode.last > _GAP + 1:
            if episode:
                self._close(episode)
            self.episodes += 1
            i, at = rows[0], int(positions[0])
            episode = Episode(0.0, self.episodes, key, block.rows[i], block.times[i], at, at)
            self._open[key] = episode
        episode.last = int(positions[-1])
        episode.peak = max(episode.peak, float(verdicts.score[rows].max()))
        shares = verdicts.contributions[rows].sum(axis=0).tolist()
        episode.blame.update(dict(zip(block.names, shares, strict=True)))

    def _close(self, episode: Episode) -> None:
        (heappush if len(self._highest) < _MOST_SHOWN else heappushpop)(self._highest, episode)

    def lines(self) -> list[str]:
        """Close the open episodes, and describe the run."""
        while self._open:
            self._close(self._open.popitem()[1])
        head = (
            f"{self.rows} rows ({self.warming_up} in warm-up), {self.alarms} flagged, "
            f"in {self.episodes} episode{'s' * (self.episodes != 1)}"
        )
        if self.rows and self.warming_up == self.rows:
            head += "; the feed ended before warm-up did, so try a lower --warmup"
        if self.episodes > len(self._highest):
            head += f"; these {len(self._highest)} peaked highest"
        return [head, *(f"  {e}" for e in sorted(self._highest, key=lambda e: e.order))]
