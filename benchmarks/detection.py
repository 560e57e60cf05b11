"""Detection on labelled series, beside river's detectors and without each check.

A fresh detector for each series scores a row, then learns it. Figures use the rows from index 400
on that have no missing cell, with no point adjustment.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from river import preprocessing
from sklearn.metrics import average_precision_score, f1_score, roc_auc_score

from benchmarks.common import PEERS, as_dicts, parser, row_loop, table
from benchmarks.measures import FIRST, episodes, nab_score, over_quantile, series, stretches
from streamdpc import DPCDetector
from streamdpc.engine.checks import NAMES

SETS = ("skab", "tep", "smd", "asd", "gecco", "nab", "msl", "dodgers")
VARIANTS: dict[str, dict[str, Any]] = {
    "streamdpc": {},
    **{f"without `{name}`": {"checks": [n for n in NAMES if n != name]} for name in NAMES},
    "`robust=False`": {"robust": False},
    "`n_components=0`": {"n_components": 0},
    "`adapt_after=0`": {"adapt_after": 0},
    '`"auto"` components and lags': {"n_components": "auto", "n_lags": "auto"},
}
SCALED: dict[str, Any] = {
    "`StandardScaler`": lambda: preprocessing.StandardScaler() | DPCDetector(),
    "`MinMaxScaler`": lambda: preprocessing.MinMaxScaler() | DPCDetector(),
}
Run = list[tuple[np.ndarray, np.ndarray]]


def score(name: str, settings: dict[str, Any], path: Path) -> tuple[np.ndarray, np.ndarray]:
    X, labels = series(path)
    if make := (PEERS | SCALED).get(name):
        filled = X.ffill().fillna(0).to_numpy()
        scores = np.array(row_loop(make(), as_dicts(filled)), dtype=float)
    else:
        scores = DPCDetector(**VARIANTS[name], **settings).process_many(X).score
    whole = X.notna().all(axis=1).to_numpy()
    return scores[whole], labels[whole]


def judged(run: Run) -> Run:
    return [(scores[FIRST:], labels[FIRST:]) for scores, labels in run]


def ranking(run: Run) -> str:
    metrics = roc_auc_score, average_precision_score
    means = (np.mean([metric(y, s) for s, y in judged(run) if y.any()]) for metric in metrics)
    return "/".join(f"{mean:.2f}".lstrip("0") for mean in means)


def alarms(run: Run) -> list[str]:
    flags = [(scores > 0.5, labels) for scores, labels in judged(run)]
    caught = np.mean([a[incident].any() for a, y in flags for incident in stretches(y)])
    false = sum(not y[rows].any() for a, y in flags for rows in episodes(a))
    false *= 10_000 / sum((~y).sum() for _, y in flags)
    return [f"{caught:.0%}", f"{false:.1f}", f"{np.mean([a[~y].mean() for a, y in flags]):.1%}"]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--only", choices=["defaults", "variants", "peers"])
    arguments = options.parse_args()
    names = {"defaults": ["streamdpc"], "variants": [*VARIANTS], "peers": [*PEERS]}
    with ProcessPoolExecutor() as pool:

        def run(name: str, data_set: str, **settings: Any) -> Run:
            paths = sorted((arguments.data / data_set).glob("*.csv.gz"))
            return list(pool.map(partial(score, name, settings), paths))

        ours = {data_set: run("streamdpc", data_set) for data_set in SETS}
        measures = ["incidents caught", "false episodes in 10,000 rows", "normal rows flagged"]
        table(["At the defaults", *SETS], zip(measures, *map(alarms, ours.values()), strict=True))
        on_nab = {"streamdpc": [(s > 0.5, y) for s, y in ours["nab"]]}
        on_nab |= {p: [(over_quantile(s, 0.001), y) for s, y in run(p, "nab")] for p in PEERS}
        table(["NAB's", *on_nab], [["score", *(f"{nab_score(r):.0f}" for r in on_nab.values())]])
        table(["On skab, after", "ROC AUC/AP"], ([n, ranking(run(n, "skab"))] for n in SCALED))
        for data_set in ("tep", "skab"):
            parts = judged(run("streamdpc", data_set, false_alarm_rate=0.01))
            scores, y = map(np.concatenate, zip(*parts, strict=True))
            a = scores > 0.5
            print(
                f"{data_set} at a 1% line: {a[y].mean():.1%} of faulty rows and "
                f"{a[~y].mean():.1%} of normal ones flagged, F1 {f1_score(y, a):.3f}"
            )
        halves = (
            [name, *(ranking(run[i::2]) if run[1:] else "" for run in ours.values())]
            for i, name in enumerate(("first, third and so on", "the others"))
        )
        table(["ROC AUC/AP by series", *SETS], halves)
        chosen = names.get(arguments.only, [*VARIANTS, *PEERS])
        table(["ROC AUC/AP", *SETS], ([n, *(ranking(run(n, s)) for s in SETS)] for n in chosen))


if __name__ == "__main__":
    main()
