"""State that a release saved opens in every later one. The samples are never rewritten."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from streamdpc import DPCDetector
from streamdpc_connectors import Layout
from streamdpc_connectors.kafka.partition import Partition, Recipe
from streamdpc_connectors.rows import RowReader
from tests import synthetic

SAMPLES = Path(__file__).parent / "data" / "format-1"
SETTINGS = {"window_size": 100, "warmup": 60}
RECIPE = Recipe(DPCDetector(**SETTINGS), Layout(interval="1s"), 10, 3600)
SAVED_AT = 230  # in a hold


def feed():
    t = np.arange(300)[:, None]
    X = np.sin(t / 3 + np.arange(3)) + 0.1 * np.sin(t * t * (1.3 + np.arange(3)))
    X[210:240, 1] += 3
    return synthetic.rows(X, "abc")


def take(partition, start, stop=None):
    messages = [json.dumps(x | {"time": t}).encode() for t, x in enumerate(feed())]
    return [r["score"] for value in messages[start:stop] for r in partition.take(b"k", value, 0)]


@pytest.mark.parametrize("name", ["detector", "detector.pickle", "checkpoint"])
def test_format_1(name):
    path = SAMPLES / name
    if name == "checkpoint":
        got = take(
            Partition.from_bytes(path.read_bytes(), 0, RECIPE, RowReader(RECIPE.layout)), SAVED_AT
        )
    else:
        detector = DPCDetector.load(path) if name == "detector" else pickle.loads(path.read_bytes())
        got = synthetic.scores(detector, feed()[SAVED_AT:])
    expected = json.loads((SAMPLES / "next-scores.json").read_text())[name.split(".")[0]]
    assert got == pytest.approx(expected, abs=1e-6)
    assert got[0] > 0.5
