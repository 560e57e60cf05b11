"""Two boards of labelled series: from a cold start, and after known-good history.

Figures use the rows after the history, from index 400 on, that have no missing cell.
"""

import json
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks.common import parser, table
from benchmarks.measures import FIRST, series, stretches
from streamdpc import DPCDetector

COLD = "skab tep cranfield wells3w ims logan smd asd gecco nab msl dodgers"
HISTORY = "tep skab_history cranfield_history lbnl smd_history asd_history jumpstarter msl_history"


_EARLY = 20  # rows by which a call-out may come before its fault


def figures(path: Path, n_known: int) -> list[float]:
    """Return a series' AUC, AP and share of normal rows flagged, or NaN where it has none.

    Then come the numbers of its faults, of its call-outs, and of the faults that one answered.
    """
    (X, labels), detector = series(path), DPCDetector()
    if n_known:
        detector.learn_normal(X[:n_known])
    counts = (X.notna().all(axis=1).to_numpy() & (np.arange(len(X)) >= FIRST))[n_known:]
    got, labels = detector.process_many(X[n_known:]), labels[n_known:]
    major = np.flatnonzero((got.severity == "major") & counts)
    calls = np.sort(major[np.unique(got.incident[major], return_index=True)[1]])
    faults = [rows for rows in stretches(labels) if counts[rows].any()]
    answers = (calls[(calls >= rows.start - _EARLY) & (calls < rows.stop)] for rows in faults)
    tally = [len(faults), len(calls), len({rows[0] for rows in answers if len(rows)})]
    scores, y = got.score[counts], labels[counts]
    flagged = np.nan if y.all() else np.mean(scores[~y] > 0.5)
    if y.all() or not y.any():
        return [np.nan, np.nan, flagged, *tally]
    return [roc_auc_score(y, scores), average_precision_score(y, scores), flagged, *tally]


MEASURES = {
    "ROC AUC": ".3f",
    "AP": ".3f",
    "normal rows flagged": ".1%",
    "faults called": ".2f",
    "call-outs that were right": ".2f",
    "call-outs' F1": ".2f",
}


def draw(boards: dict[str, dict[str, list[float]]], path: str) -> None:
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    heights = [len(means) for means in boards.values()]
    grid = figure.subplots(2, 3, sharex=True, sharey="row", height_ratios=heights)
    for row, (title, means) in zip(grid, boards.items(), strict=True):
        colours = ["#7ba7cc"] * (len(means) - 1) + ["#1f4e79"]
        for axes, i in zip(row, (0, 3, 4), strict=True):
            bars = axes.barh(list(means), [found[i] for found in means.values()], color=colours)
            axes.bar_label(bars, fmt="%.2f", padding=2, fontsize=8)
            axes.set(xlim=(0, 1.15), xticks=[0, 0.5, 1])
            axes.set_title(list(MEASURES)[i], fontsize=10, loc="left")
            axes.spines[["top", "right"]].set_visible(False)
        row[0].set_ylabel(title)
        row[0].invert_yaxis()
    figure.savefig(path, dpi=100)


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--plot", metavar="FILE")
    arguments = options.parse_args()
    data, boards = arguments.data, {}
    with ProcessPoolExecutor() as pool:
        for title, sets in (("From a cold start", COLD), ("After history", HISTORY)):
            means = boards[title] = {}
            for name in sets.split():
                known = dict.fromkeys(sorted((data / name).glob("*.csv.gz")), 0)
                if sets == HISTORY:
                    lengths = json.loads((data / name / "known_normal.json").read_text())
                    known = {data / name / f"{stem}.csv.gz": n for stem, n in lengths.items() if n}
                found = list(pool.map(figures, known, known.values()))
                faults, calls, caught = np.sum(found, axis=0)[3:]
                calling = caught / faults, caught / max(calls, 1), 2 * caught / (faults + calls)
                means[name.removesuffix("_history")] = [*np.nanmean(found, axis=0)[:3], *calling]
            means["mean"] = list(np.mean(list(means.values()), axis=0))
            table(
                [title, *MEASURES],
                ([name, *map(format, row, MEASURES.values())] for name, row in means.items()),
            )
    if arguments.plot:
        draw(boards, arguments.plot)


if __name__ == "__main__":
    main()
