"""What holds of any stream, whatever the thresholds are."""

import os
import pickle
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from streamdpc.next_engine.feed import ALL
from tests import synthetic
from tests.next_engine.driving import fresh, notes, one_by_one, process, reopened

QUICK = {"window_size": 150, "warmup": 100, "adapt_after": 150}


def troubled(seed, n=1500, m=5):
    """A spike, a fault that ends, one that lasts, a stuck sensor, and missing cells."""
    X, rng = synthetic.panel(seed, n, m), np.random.default_rng(seed)
    X[n // 5, 0] += 20
    X[n // 4 : n // 4 + 40, 1] += 8
    X[n // 2 :, 2] += 10
    X[-200:-100, 3] = X[-200, 3]
    X[rng.random(X.shape) < 0.01] = np.nan
    return X


@pytest.fixture(params=range(3))
def X(request):
    return troubled(request.param)


def test_scores_are_causal(X):
    other = X.copy()
    other[700:] = 50 * other[700:][::-1]
    ours, theirs = notes(X, **QUICK)["score"], notes(other, **QUICK)["score"]
    assert np.array_equal(ours[:700], theirs[:700])
    assert ours[700] != theirs[700]


def test_scoring_changes_nothing(X):
    feed, scores = fresh(**QUICK), []
    for x in synthetic.rows(X):
        feed.judge({key: 100 * value for key, value in x.items()} | {"stranger": 1.0})
        feed.explanation()
        scores.extend(one_by_one(feed, [x]))
    plain = fresh(**QUICK)
    assert np.array_equal(scores, one_by_one(plain, synthetic.rows(X)))
    assert feed.to_bytes({}, {}) == plain.to_bytes({}, {})


@pytest.mark.parametrize("more", [{}, {"robust": False}, {"differencing": "diff"}])
def test_rows_blocks_and_saved_state_agree_to_the_last_bit(X, more):
    keys, cuts = list("abcde"), np.sort(np.random.default_rng(0).choice(len(X), 25))
    expected = one_by_one(fresh(**QUICK, **more), synthetic.rows(X, keys))
    assert 20 < (expected > 0.5).sum() < len(X) / 2
    assert np.array_equal(process(fresh(**QUICK, **more), X, keys)[0]["score"], expected)
    for carry in (reopened, lambda feed: pickle.loads(pickle.dumps(feed))):
        feed, parts = fresh(**QUICK, **more), []
        for start, stop in pairwise([0, *cuts, len(X)]):
            parts.append(process(feed, X[start:stop], keys)[0]["score"])
            feed = carry(feed)
        assert np.array_equal(np.concatenate(parts), expected)


def test_the_order_of_keys_does_not_matter(X):
    rows, rng = synthetic.rows(X), np.random.default_rng(0)
    shuffled = [{key: x[key] for key in sorted(x, key=lambda _: rng.random())} for x in rows]
    assert np.array_equal(one_by_one(fresh(**QUICK), shuffled), one_by_one(fresh(**QUICK), rows))


def test_units_do_not_matter(X):
    other = X * [1e-6, 3.7, 1e5, 1, 0.01] + [0, 273.15, -1e6, 40, 0]
    ours, theirs = notes(X, **QUICK)["score"], notes(other, **QUICK)["score"]
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_the_number_of_threads_does_not_matter():
    X = troubled(0, m=60)
    with threadpool_limits(1):
        expected = notes(X)["score"]
    with threadpool_limits(2):
        assert np.array_equal(notes(X)["score"], expected)


@pytest.mark.parametrize("constant", [1.0, 230.0, -4e6])
def test_a_constant_that_starts_to_jitter_is_no_alarm(constant):
    X = np.c_[synthetic.panel(0, 2000, 4), np.full(2000, constant)]
    jittery, moved = X.copy(), X.copy()
    jittery[1000:, 4] *= 1 + 1e-9 * np.random.default_rng(0).normal(size=1000)
    moved[1000:, 4] *= 1.01
    assert np.array_equal(notes(jittery)["score"] > 0.5, notes(X)["score"] > 0.5)
    assert notes(moved)["score"][1000] > 0.5


@pytest.mark.parametrize(("m", "most"), [(8, 700_000), (50, 3_500_000)])
def test_memory_is_bounded(m, most):
    feed, X = fresh(), synthetic.panel(0, 60_000, m)
    for start in range(2000, len(X), 3000):
        X[start : start + 80, start % 7] += 8
    for block in np.split(X, 6):
        process(feed, block)
        assert len(feed.to_bytes({}, {})) < most


def test_the_departure_goes_on_growing_with_a_fault():
    X = synthetic.panel(0, 6000, 5)
    X[3000:, 1] += np.linspace(0, 60, 3000)
    departure = notes(X)["departure"]
    assert np.quantile(departure[1000:3000], 0.95) < 1
    steps = np.median(departure[3000:].reshape(6, -1), axis=1)
    assert (np.diff(steps) > 0).all()
    assert steps[-1] > 3 * steps[1] > 3


def test_every_row_has_expected_readings_on_request():
    clean = synthetic.panel(0, 1500, 5)
    X = clean.copy()
    X[1200:1220, 2] += 10
    explained, _, expected = process(fresh(), X, explains=ALL)
    assert np.array_equal(explained["score"], notes(X)["score"])
    assert np.isfinite(expected[300:]).all()
    assert np.std(expected[600:1200] - clean[600:1200]) < 0.5 * clean.std()
    assert np.abs(expected - clean)[1200:1220, 2].mean() < 2


def test_the_compiler_can_be_off(tmp_path):
    X = troubled(0, n=600)
    np.save(tmp_path / "rows", X)
    code = f"""if True:
        import sys, numpy
        from {fresh.__module__} import notes
        numpy.save(sys.argv[1], notes(numpy.load(sys.argv[1]), **{QUICK})["score"])
    """
    env, root = os.environ | {"NUMBA_DISABLE_JIT": "1"}, Path(__file__).parents[2]
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", code, tmp_path / "rows.npy"]
    subprocess.run(command, env=env, cwd=root, check=True)
    np.testing.assert_allclose(np.load(command[-1]), notes(X, **QUICK)["score"], atol=1e-3)


def test_a_long_fault_in_youth_does_not_cost_the_thresholds():
    """The errors from before it are all in the life's first quarter, and there are few since."""
    X, feed = synthetic.panel(0, 1250, 8), fresh()
    X[310:1190, 1] += 10
    process(feed, X)
    feed.changing().refit()
    assert feed.engine.thresholds.watch < 1


@pytest.mark.parametrize("n_rows", [1, 2])
def test_gross_spikes_in_warm_up_hide_no_later_fault(n_rows):
    X = synthetic.panel(0, 700, 30)
    for start in (100, 200):
        X[start : start + n_rows, 3] += 1000
    X[600:620, 3] += 5
    assert (notes(X)["score"][600:620] > 0.5).all()


def test_an_accepted_fault_stops_alarming_at_once():
    X, feed = synthetic.panel(0, 2100, 4, noise=0.05), fresh()
    X[1950:, 1] += 3
    before = process(feed, X[:2050])[0]
    assert (before["score"][1950:] > 0.5).all()
    assert feed.changing().accept({int(before["episode"][-1])})
    assert (process(feed, X[2050:])[0]["score"] < 0.5).all()


def test_a_silent_channel_takes_all_the_blame():
    X = synthetic.panel(0, 900, 4)
    X[600:, 2] = np.nan
    assert np.median(process(fresh(), X)[1][650:, 2]) > 0.9999
