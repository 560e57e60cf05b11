"""The refit and the step's fast paths, against plain formulas."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from streamdpc.next_engine.fit import components, refit
from streamdpc.next_engine.memory.window import standardised
from streamdpc.next_engine.step import step
from streamdpc.next_engine.step.model import RESIDUAL, block_width
from streamdpc.next_engine.step.state import BASE, LAG1, LAG2, NOW
from tests import synthetic
from tests.next_engine.driving import fresh, process


def window(X):
    z = ((X - X.mean(axis=0)) / X.std(axis=0)).T.astype(np.float32)
    return z, np.ones_like(z)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_warm_refit_beats_a_cold_one(seed, robust):
    """One sweep from the previous window's factor, against one from an ordinary component.

    The channels are delayed copies. Without delays the ordinary component is already right.
    """
    rng, k, n, moved = np.random.default_rng(seed), 2, 300, 30
    X = np.tile(synthetic.leads(rng.normal(size=n + moved + k), k), 3)
    X += 0.2 * rng.normal(size=X.shape)
    f = components.fit_cold(*window(X[:n]), k, robust)[0]
    z, seen = window(X[moved:])
    ordinary = (np.linalg.eigh(z @ z.T)[1][:, -1] @ z).astype(np.float32)
    ordinary /= ordinary.std()
    previous = np.pad(f[moved:], (0, moved))
    cold = components.sweep(z, seen, np.pad(ordinary, (0, k), "edge"), robust)[2]
    new_factor, _, warm = components.sweep(z, seen, previous, robust)
    assert np.square(warm).mean() < 0.7 * np.square(cold).mean()
    assert np.corrcoef(new_factor[: n - moved], f[moved:n])[0, 1] > 0.95  # same sign and timing


@pytest.mark.parametrize("k", [0, 1, 3])
def test_the_banded_factor_is_the_least_squares_one(k):
    rng, m, n = np.random.default_rng(k), 4, 30
    z, loadings, previous = (rng.normal(size=size) for size in ((m, n), (m, k + 2), n + k))
    weights = rng.random((m, n)) * (rng.random((m, n)) > 0.2)
    left = (components._TETHER + components._FACTOR_RIDGE) * np.eye(n + k)
    right = components._TETHER * previous
    for j, t in np.ndindex(m, n):
        line = np.pad(loadings[j, :-1], (t, n - 1 - t))
        left += weights[j, t] * np.outer(line, line)
        right += weights[j, t] * line * (z[j, t] - loadings[j, -1])
    found = components._solve_factor(z, weights, loadings, previous)
    np.testing.assert_allclose(found, np.linalg.solve(left, right), atol=1e-3)


@pytest.mark.parametrize("m", [1, 2, 7, 64, 65, 131])
def test_the_spike_error_is_the_residuals_mahalanobis_distance(m):
    X, feed = synthetic.panel(m, 701, m), fresh()
    process(feed, X[:-1])
    engine, model = feed.engine, feed.engine.model
    feed.judge(dict(enumerate(X[-1])))
    assert feed.keys == sorted(feed.keys, key=feed.engine.channels.column.get)
    z = engine.draft.features.astype(float)
    now = standardised(X[-1, feed.keys], engine.running.modelled)
    factors = model.projection @ z[LAG1:].ravel()[: model.projection.shape[1]]
    residual = now - model.means[RESIDUAL] - factors @ model.slopes[:-3]
    residual -= (model.slopes[-3:] * z[[BASE, LAG1, LAG2]]).sum(axis=0)
    blocks = np.split(model.precision[RESIDUAL], range(block_width(m), m, block_width(m)))
    precision = block_diag(*(block[:, : len(block)] for block in blocks))
    gradient = precision @ residual
    worst = (gradient**2 / np.diag(precision)).max() / (2 * np.log(m) + 3)
    expected = max(gradient @ residual / m, worst)
    assert np.exp(feed.note().log_errors[0]) - 1e-3 == pytest.approx(expected, rel=1e-3)


def test_the_features_are_running_means():
    X, feed = synthetic.panel(0, 400, 3), fresh()
    process(feed, X)
    z = standardised(X[:, feed.keys], feed.engine.running.modelled).astype(float)
    features = step.describe(X[:, feed.keys], feed.engine.running)[1]
    motion, slow, fast, base = np.zeros(3), z[0], z[0], z[0]
    for t in range(1, len(z)):
        motion = motion + 0.1 * (np.abs(z[t] - z[t - 1]) - motion)
        slow = slow + max(0.02, 1 / (t + 1)) * (z[t] - slow)
        fast = fast + max(0.3, 1 / (t + 1)) * (z[t] - fast)
        base = base + max(0.08, 1 / (t + 1)) * (z[t - 1] - base)
        expected = [motion, slow, fast, base, z[t], z[t - 1]]
        np.testing.assert_allclose(features[: NOW + 2, :, t], expected, atol=1e-4)


def test_a_failed_refit_leaves_the_last_good_model(monkeypatch, caplog):
    def fail(*_):
        raise np.linalg.LinAlgError("singular")

    X, feed = synthetic.panel(0, 1600, 5), fresh()
    X[1500, 0] += 10
    process(feed, X[:1000])
    model = feed.engine.model
    monkeypatch.setattr(refit, "fit_prediction", fail)
    alarms = process(feed, X[1000:])[0]["score"] > 0.5
    assert feed.engine.model is model
    assert "a refit failed (singular)" in caplog.text
    assert alarms[500]
    assert alarms.mean() < 0.03
