"""Two boards of labelled series: from a cold start, and after known-good history.

Figures use the rows after the history, from index 400 on, that have no missing cell.
"""

import json
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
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
                faults, calls, caught = np.sum(found, axis=0)[3:]
                calling = caught / faults, 2 * caught / (faults + calls)
                means[name.removesuffix("_history")] = [*np.nanmean(found, axis=0)[:3], *calling]
            means["mean"] = list(np.mean(list(means.values()), axis=0))
            measures = {
                "ROC AUC": ".3f",
                "AP": ".3f",
                "normal rows flagged": ".1%",
                "faults called": ".2f",
                "call-outs' F1": ".2f",
            }
            table(
                [title, *measures],
                ([name, *map(format, row, measures.values())] for name, row in means.items()),
            )


if __name__ == "__main__":
    main()
