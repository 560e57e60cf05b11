"""Detection on labelled series, beside river's detectors.

A fresh detector for each series scores a row, then learns it. Figures use the rows from index 400
on, with no point adjustment.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import find_objects, label
from sklearn.metrics import average_precision_score, f1_score, roc_auc_score

from benchmarks.common import PEERS, as_dicts, load, parser, row_loop, table
from streamdpc import DPCDetector

SETS = ("skab", "tep", "smd")
FIRST = 400
OURS: dict[str, dict[str, Any]] = {
    "streamdpc": {},
    "`robust=False`": {"robust": False},
    "`n_components=0`": {"n_components": 0},
    "`adapt_after=0`": {"adapt_after": 0},
    '`"auto"` components and lags': {"n_components": "auto", "n_lags": "auto"},
}
Run = list[tuple[np.ndarray, np.ndarray]]


def score(name: str, settings: dict[str, Any], path: Path) -> tuple[np.ndarray, np.ndarray]:
    data = load(path)
    X, labels = data[:, :-1], data[:, -1] > 0
    if name in PEERS:
        scores = np.array(row_loop(PEERS[name](), as_dicts(X)), dtype=float)
    else:
        scores = DPCDetector(**OURS[name], **settings).process_many(X).score
    return scores[FIRST:], labels[FIRST:]


def caught(run: Run, line: float | None) -> float:
    """The share of incidents with a row over the line: by default, that of 1% of normal rows."""
    hits = []
    for scores, labels in run:
        over = scores > (line or np.quantile(scores[~labels], 0.99))
        hits += [over[incident].any() for incident in find_objects(label(labels)[0])]
    return float(np.mean(hits))


def pooled(run: Run) -> tuple[np.ndarray, np.ndarray]:
    scores, labels = map(np.concatenate, zip(*run, strict=True))
    return scores > 0.5, labels


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--no-peers", action="store_true", help="river's take a few minutes")
    arguments = options.parse_args()
    pool = ProcessPoolExecutor()

    def run(name: str, data_set: str, **settings: Any) -> Run:
        paths = sorted((arguments.data / data_set).glob("*.csv.gz"))
        return list(pool.map(partial(score, name, settings), paths))

    def ranking(name: str) -> list[str]:
        runs = {data_set: run(name, data_set) for data_set in SETS}
        cells = [
            " / ".join(
                f"{np.mean([metric(y, s) for s, y in runs[data_set]]):.3f}"
                for metric in (roc_auc_score, average_precision_score)
            )
            for data_set in SETS
        ]
        return [name, *cells, f"{caught(runs['smd'], None):.0%}"]

    def alarms(name: str) -> list[str]:
        smd = run(name, "smd")
        on_smd, y_smd = pooled(smd)
        on_tep, y_tep = pooled(run(name, "tep", false_alarm_rate=0.01))
        on_skab, y_skab = pooled(run(name, "skab", false_alarm_rate=0.01))
        return [
            name,
            f"{caught(smd, 0.5):.0%}, {on_smd[~y_smd].mean():.1%}",
            f"{on_tep[y_tep].mean():.1%}, {on_tep[~y_tep].mean():.1%}",
            f"{f1_score(y_skab, on_skab):.3f}, {on_skab[~y_skab].mean():.1%}",
        ]

    names = [*OURS, *(() if arguments.no_peers else PEERS)]
    table(["ROC AUC / AP", *SETS, "smd incidents at 1%"], map(ranking, names))
    header = ["Caught, normal rows flagged", "smd: incidents", "tep: faulty rows", "skab: F1"]
    table(header, map(alarms, OURS))
    pool.shutdown()


if __name__ == "__main__":
    main()
