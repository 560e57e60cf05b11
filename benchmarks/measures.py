"""Series from the data folder, and the measures that the benchmarks share."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import find_objects, label

FIRST = 400  # earlier rows are not judged
_EPISODE_GAP = 20


def series(path: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the channels, with any times as their index, and the labels."""
    table = pd.read_csv(path)
    if "time" in table:
        table = table.set_index(pd.to_datetime(table["time"]))
    labels = table.get("label", pd.Series(0, table.index)).to_numpy() == 1
    return table.drop(columns=["time", "label"], errors="ignore").astype(float), labels


def stretches(marks: np.ndarray) -> list[slice]:
    return [found[0] for found in find_objects(label(marks)[0])]


def episodes(alarms: np.ndarray) -> list[np.ndarray]:
    """Return the rows of each group of alarms that are close together."""
    rows = alarms.nonzero()[0]
    groups = np.cumsum(np.diff(rows, prepend=rows[:1]) > _EPISODE_GAP)
    return [rows[groups == group] for group in np.unique(groups)]


def over_quantile(scores: np.ndarray, rate: float) -> np.ndarray:
    """Give a peer a line: flag the scores above all but ``rate`` of the earlier ones."""
    return scores > pd.Series(scores).expanding().quantile(1 - rate).shift().to_numpy()


def nab_score(runs: list[tuple[np.ndarray, np.ndarray]]) -> float:
    """Score (alarms, labels) by NAB's standard profile. An episode's first row is a detection."""

    def sigmoid(position: float) -> float:
        return -np.tanh(2.5 * position) if position <= 3 else -1.0

    points, n_windows = 0.0, 0
    for alarms, labels in runs:
        probation = min(15 * len(labels) // 100, 750)
        windows = [window for window in stretches(labels) if window.stop > probation]
        best = dict.fromkeys(range(len(windows)), -1.0)
        for row in (rows[0] for rows in episodes(alarms) if rows[0] >= probation):
            begun = [i for i, window in enumerate(windows) if window.start <= row]
            if not begun:
                points -= 0.11
                continue
            start, stop = windows[begun[-1]].start, windows[begun[-1]].stop
            if row < stop:
                earned = sigmoid((row - stop) / (stop - start)) / sigmoid(-1)
                best[begun[-1]] = max(best[begun[-1]], earned)
            else:
                points += 0.11 * sigmoid((row - stop + 1) / (stop - start - 1))
        points, n_windows = points + sum(best.values()), n_windows + len(windows)
    return 50 * (points / n_windows + 1)
