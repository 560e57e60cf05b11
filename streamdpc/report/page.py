"""Put a run's streams and incidents into one HTML file."""

import html
import json
import re
from collections.abc import Iterable, Mapping
from heapq import heappush, heappushpop
from importlib import resources, util
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from streamdpc._compile import Array
from streamdpc.backtest import Backtest, KnownIncident, headlines, outcomes, table
from streamdpc.incidents import Incident, in_words, rank_of
from streamdpc.report.traces import ROW, SCORE, TIME, Trace
from streamdpc.verdicts import Verdicts

# With Plotly's 5 MB, these keep a page under 15 MB.
_POINTS_IN_ALL, _POINTS_A_STREAM = 100_000, 10_000
_MOST_LISTED, _MOST_DRAWN = 1000, 150
_MOST_KNOWN = 500


class Report:
    def __init__(self, title: str) -> None:
        if not util.find_spec("plotly"):
            raise ImportError("a report needs Plotly: pip install 'streamdpc[report]'")
        self.title = title
        self._traces: dict[str | None, Trace] = {}
        self._listed: list[tuple[Any, int, Incident]] = []  # heaps, with the lightest on top
        self._drawn: list[tuple[Any, int, dict[str, Any]]] = []
        self._numbers = count()

    @property
    def _limit(self) -> int:
        return max(min(_POINTS_IN_ALL // max(len(self._traces), 1), _POINTS_A_STREAM), 16)

    def add(self, key: str | None, verdicts: Verdicts, values: Array, seconds: Array) -> None:
        """Take in a stream's next rows, whose verdicts have expected values on calm rows too."""
        self._traces.setdefault(key, Trace()).add(verdicts, values, seconds, self._limit)
        self._keep(incident for incident in verdicts.incidents if incident.state == "closed")

    def _keep(self, incidents: Iterable[Incident]) -> None:
        for incident in (incident for incident in incidents if incident.key in self._traces):
            rank = rank_of(incident), next(self._numbers)
            (heappush if len(self._listed) < _MOST_LISTED else heappushpop)(
                self._listed, (*rank, incident)
            )
            if detail := self._traces[incident.key].detail(incident):
                (heappush if len(self._drawn) < _MOST_DRAWN else heappushpop)(
                    self._drawn, (*rank, detail)
                )

    def save(
        self,
        path: str,
        last_incidents: Iterable[Incident],
        seasons: Mapping[str | None, list[str]],
        backtest: Backtest | None = None,
    ) -> None:
        """Write the page. ``last_incidents`` are those that no rows have closed."""
        from plotly.offline import get_plotlyjs

        self._keep(last_incidents)
        known = backtest.known[:_MOST_KNOWN] if backtest else []
        data = {
            "title": self.title,
            "streams": [self._stream(key, seasons.get(key, []), known) for key in self._traces],
            "backtest": backtest and _backtest(backtest),
        }
        here = resources.files("streamdpc.report")
        parts = {
            "title": html.escape(self.title),
            "data": json.dumps(data, separators=(",", ":"), default=str).replace("<", "\\u003c"),
            "plotly": get_plotlyjs(),
            "script": (here / "page.js").read_text("utf-8"),
        }
        template = (here / "page.html").read_text("utf-8")
        page = re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], template)
        Path(path).write_text(page, "utf-8", errors="replace")

    def _stream(
        self, key: str | None, seasons: list[str], known: list[KnownIncident]
    ) -> dict[str, Any]:
        trace = self._traces[key]
        trace.scores.add(trace.scores.table[:0], self._limit)
        points, drawn = trace.scores.table, {number: detail for _, number, detail in self._drawn}
        times = points[np.isfinite(points[:, TIME]), TIME]
        dated = len(times) > len(points) / 2 and (np.diff(times) < 0).sum() <= 0.1 * len(times)
        incidents: list[dict[str, Any]] = []
        for _, number, incident in sorted(self._listed, reverse=True):
            if incident.key == key:
                about: dict[str, Any] = vars(incident) | {"words": str(incident)}
                about["rank"] = -len(incidents)
                about["channels"] = [c | {"words": in_words(c)} for c in incident.channels]
                for channel in about["channels"]:
                    channel["observed"] = channel["expected"] = None
                if detail := drawn.get(number):
                    about |= _points(detail["points"], dated) | {"own": detail["own"]}
                    for channel, pair in zip(about["channels"], detail["channels"], strict=True):
                        channel["observed"], channel["expected"] = (
                            _short(line, 7) for line in pair
                        )
                incidents.append(about)
        counts = {"rows": trace.rows, "alarms": trace.alarms, "count": trace.incidents}
        facts = {
            "key": key,
            "dated": bool(dated),
            "seasons": seasons,
            "stretch": trace.scores.stretch,
        }
        line = _points(points, dated)
        spans = [
            np.interp([k.first_row, k.first_row + k.rows - 1], points[:, ROW], line["x"]).tolist()
            for k in known
            if k.key == key and k.first_row is not None
        ]
        return facts | counts | line | {"incidents": incidents, "known": spans}


def _points(points: Array, dated: bool) -> dict[str, Any]:
    """Return the rows' places, in milliseconds or else by number, and their scores."""
    x, known = points[:, ROW], np.isfinite(points[:, TIME])
    if dated and known.any():  # a stray or missing stamp gives way to its neighbours'
        x = 1000 * median_filter(np.interp(x, x[known], points[known, TIME]), 3, mode="nearest")
    return {"x": np.round(x).astype(np.int64).tolist(), "score": _short(points[:, SCORE], 3)}


def _short(values: Array, digits: int) -> list[float | None]:
    return [float(f"{v:.{digits}g}") if abs(v) < 1e150 else None for v in values.tolist()]


def _backtest(result: Backtest) -> dict[str, Any]:
    pairs = zip(outcomes(result), result.known[:_MOST_KNOWN], strict=False)
    known = [{"words": words, "caught": k.caught} for words, k in pairs]
    return {"headlines": headlines(result), "known": known, "rates": table(result)}
