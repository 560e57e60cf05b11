"""Plant faults of each kind in real normal rows, and check what their major incidents claim."""

import json
from collections.abc import Callable, Iterator
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import parser, table
from benchmarks.measures import series
from streamdpc import DPCDetector

SETS = "tep skab_history cranfield_history lbnl smd_history asd_history jumpstarter"
_LENGTH, _AFTER = 150, 20  # rows of a fault, and those that are scored after it
_SIZE = 6  # deviations of the channel

# Each is given a channel's rows, the fault's size with its sign, and a generator.
FAULTS: dict[str, Callable[[np.ndarray, float, np.random.Generator], np.ndarray]] = {
    "burst": lambda x, size, rng: x + 3 * size * (np.arange(len(x)) < 3),
    "offset": lambda x, size, rng: x + size,
    "creep": lambda x, size, rng: x + np.linspace(0, 2 * size, len(x)),
    "noise": lambda x, size, rng: x + size / 2 * rng.normal(size=len(x)),
    "stuck": lambda x, size, rng: np.full(len(x), x[0]),
    "silent": lambda x, size, rng: x * np.nan,
}


def calm_stretches(data: Path) -> Iterator[tuple[DPCDetector, pd.DataFrame, pd.Series]]:
    """Yield a detector, the normal rows that come next, and the lively channels' deviations."""
    for name in SETS.split():
        known = json.loads((data / name / "known_normal.json").read_text())
        for stem, n in [(stem, n) for stem, n in known.items() if n >= 900][:3]:
            X = series(data / name / f"{stem}.csv.gz")[0].iloc[:n]
            detector, done = DPCDetector(), 0
            for start in np.linspace(700, n - _LENGTH - _AFTER, 4).astype(int):
                before, done = detector.process_many(X[done:start]), start
                rows, past = X[start : start + _LENGTH + _AFTER], X[:start]
                is_open = any(incident.state == "open" for incident in before.incidents)
                if not (is_open or deepcopy(detector).process_many(rows).is_anomaly.any()):
                    yield detector, rows, past.std()[past.diff().ne(0).mean() > 0.5]


def claims(detector: DPCDetector, clean: pd.DataFrame, spoilt: pd.DataFrame, name: str) -> list:
    """Return whether there was a major incident, and which of its three claims were right."""
    incidents = deepcopy(detector).process_many(spoilt).incidents
    told = next((i.channels[0] for i in incidents if i.severity == "major" and i.channels), None)
    if not told or told["name"] != name:
        return [told is not None, False if told else np.nan, np.nan, np.nan]
    if told["observed"] is None or told["expected"] is None:
        return [True, True, np.nan, np.nan]
    # A stuck channel reads the same in each row, and is shown where it was furthest out.
    truths = clean[name][np.isclose(spoilt[name], told["observed"], rtol=1e-12)].to_numpy()
    fault, claimed = told["observed"] - truths, told["observed"] - told["expected"]
    worst = fault[np.abs(fault).argmax()]
    return [True, True, worst * claimed > 0, abs(claimed - worst) < abs(worst) / 2]


def main() -> None:
    rng, found = np.random.default_rng(0), {kind: [] for kind in FAULTS}
    for detector, clean, deviations in calm_stretches(parser(__doc__).parse_args().data):
        for name in rng.permutation(deviations.index)[:5]:
            for kind, fault in FAULTS.items():
                spoilt, size = clean.copy(), rng.choice([-_SIZE, _SIZE]) * deviations[name]
                rows = clean[name].to_numpy()[:_LENGTH]
                spoilt.iloc[:_LENGTH, clean.columns.get_loc(name)] = fault(rows, size, rng)
                found[kind].append(claims(detector, clean, spoilt, name))
    found["all"] = [row for rows in found.values() for row in rows]
    shares = {kind: pd.DataFrame(rows, dtype=float).mean() for kind, rows in found.items()}
    table(
        ["Fault", "planted", "major", "right first channel", "direction", "expected value"],
        (
            [kind, len(found[kind]), *(f"{x:.0%}" if x == x else "" for x in shares[kind])]
            for kind in found
        ),
    )


if __name__ == "__main__":
    main()
