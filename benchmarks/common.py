"""The data folder, river's detectors, and tables in Markdown."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from river import anomaly, preprocessing

PEERS: dict[str, Callable[[], Any]] = {
    "HalfSpaceTrees": lambda: preprocessing.MinMaxScaler() | anomaly.HalfSpaceTrees(seed=42),
    "OneClassSVM": lambda: preprocessing.StandardScaler() | anomaly.OneClassSVM(),
    "LODA": lambda: anomaly.LODA(seed=42),
}


def parser(about: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("data", type=Path, help="the data folder; see docs/benchmarks.md")
    return parser


def load(path: Path, **options: Any) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1, **options)


def as_dicts(X: np.ndarray) -> list[dict[str, float]]:
    names = [f"c{j:03d}" for j in range(X.shape[1])]
    return [dict(zip(names, row, strict=True)) for row in X.tolist()]


def row_loop(model: Any, rows: Iterable[dict[str, float]]) -> list[float]:
    scores = []
    for x in rows:
        scores.append(model.score_one(x))
        model.learn_one(x)
    return scores


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
