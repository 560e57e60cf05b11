"""Two boards of labelled series: from a cold start, and after known-good history.

Figures use the rows after the history, from index 400 on, that have no missing cell.
"""

import json
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks.common import parser, table
from benchmarks.measures import FIRST, series
from streamdpc import DPCDetector

COLD = "skab tep cranfield wells3w ims logan smd asd gecco nab msl dodgers"
HISTORY = "tep skab_history cranfield_history lbnl smd_history asd_history jumpstarter msl_history"


def figures(path: Path, n_known: int) -> list[float]:
    """Return a series' AUC, AP and share of normal rows flagged, or NaN where it has none."""
    (X, labels), detector = series(path), DPCDetector()
    if n_known:
        detector.learn_normal(X[:n_known])
    counts = (X.notna().all(axis=1).to_numpy() & (np.arange(len(X)) >= FIRST))[n_known:]
    scores, y = detector.process_many(X[n_known:]).score[counts], labels[n_known:][counts]
    flagged = np.nan if y.all() else np.mean(scores[~y] > 0.5)
    if y.all() or not y.any():
        return [np.nan, np.nan, flagged]
    return [roc_auc_score(y, scores), average_precision_score(y, scores), flagged]


def main() -> None:
    data = parser(__doc__).parse_args().data
    with ProcessPoolExecutor() as pool:
        for title, sets in (("From a cold start", COLD), ("After history", HISTORY)):
            means = {}
            for name in sets.split():
                known = dict.fromkeys(sorted((data / name).glob("*.csv.gz")), 0)
                if sets == HISTORY:
                    lengths = json.loads((data / name / "known_normal.json").read_text())
                    known = {data / name / f"{stem}.csv.gz": n for stem, n in lengths.items() if n}
                found = list(pool.map(figures, known, known.values()))
                means[name.removesuffix("_history")] = np.nanmean(found, axis=0)
            means["mean"] = np.mean(list(means.values()), axis=0)
            table(
                [title, "ROC AUC", "AP", "normal rows flagged"],
                ([k, f"{auc:.3f}", f"{ap:.3f}", f"{n:.1%}"] for k, (auc, ap, n) in means.items()),
            )


if __name__ == "__main__":
    main()
