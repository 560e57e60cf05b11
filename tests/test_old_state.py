"""State that a release saved opens in every later one. The samples are never rewritten."""

import json
import pickle
import shutil
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from click.testing import CliRunner

from streamdpc import DPCDetector, DPCTransformer
from streamdpc_connectors import Layout, quix
from streamdpc_connectors.cli import main
from streamdpc_connectors.kafka.partition import Partition, Recipe
from streamdpc_connectors.rows import RowReader
from streamdpc_connectors.saved import Saved
from tests import synthetic
from tests.connectors.kafka.test_quix import Store

SAMPLES = Path(__file__).parent / "data" / "format-1"
SETTINGS = {"window_size": 100, "warmup": 60}
RECIPE = Recipe(DPCDetector(**SETTINGS), Layout(interval="1s"), 10, 3600)
SAVED_AT = 230  # in a hold


def feed():
    t = np.arange(300)[:, None]
    X = np.sin(t / 3 + np.arange(3)) + 0.1 * np.sin(t * t * (1.3 + np.arange(3)))
    X[210:240, 1] += 3
    return synthetic.rows(X, "abc")


def messages(rows):
    return [json.dumps(x | {"time": t}).encode() for t, x in enumerate(feed())][rows]


# Each of these carries on from the state at `path`, if there is any, and saves there in turn.


def detector(path, rows):
    model = DPCDetector.load(path) if path.exists() else DPCDetector(**SETTINGS)
    scores = synthetic.scores(model, feed()[rows])
    model.save(path)
    return scores


def pickles(path, rows):
    fresh = DPCDetector(**SETTINGS), DPCTransformer(**SETTINGS)
    model, transformer = pickle.loads(path.read_bytes()) if path.exists() else fresh
    values = synthetic.scores(model, feed()[rows])
    for x in feed()[rows]:
        values.append(transformer.transform_one(x)["factor_0"])
        transformer.learn_one(x)
    path.write_bytes(pickle.dumps((model, transformer)))
    return values


def checkpoint(path, rows):
    given = RECIPE, RowReader(RECIPE.layout)
    if path.exists():
        partition = Partition.from_saved(Saved(path.read_bytes()), 0, *given)
    else:
        partition = Partition(0, 0, *given)
    scores = [r["score"] for value in messages(rows) for r in partition.take(b"k", value, 0)]
    path.write_bytes(partition.to_bytes())
    return scores


def state_flag(path, rows):
    file = path.with_suffix(".jsonl")
    file.write_bytes(b"\n".join(messages(rows)))
    flags = ["--window-size=100", "--warmup=60", "--interval=1s", "--format=jsonl"]
    result = CliRunner().invoke(main, ["score", str(file), f"--state={path}", *flags])
    file.unlink()
    return [json.loads(line)["score"] for line in result.stdout.splitlines()]


def quix_store(path, rows):
    store = Store(pickle.loads(path.read_bytes()) if path.exists() else {})
    step = quix._Step(DPCDetector(**SETTINGS), Layout(), 10, None)
    context = SimpleNamespace(topic="t", partition=0, offset=0)
    with (
        patch.object(quix, "message_context", lambda: context),
        patch("streamdpc_connectors.journal._SNAPSHOT_EVERY", 150),
    ):
        scores = [r["score"] for v in messages(rows) for r in step.take(v, b"k", 0, None, store)]
    path.write_bytes(pickle.dumps(dict(store)))
    return scores


KINDS = [detector, pickles, checkpoint, state_flag, quix_store]


@pytest.mark.parametrize("kind", KINDS)
def test_format_1(kind, tmp_path):
    path = Path(shutil.copy(SAMPLES / kind.__name__, tmp_path))
    got = kind(path, slice(SAVED_AT, None))
    expected = json.loads((SAMPLES / "next-scores.json").read_text())[kind.__name__]
    assert got == pytest.approx(expected, abs=1e-6)
    assert got[0] > 0.5
