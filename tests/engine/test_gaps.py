"""No pattern of gaps makes the engine diverge or flood."""

import numpy as np
import pytest

from streamdpc import DPCDetector
from streamdpc.engine.checks import NAMES
from streamdpc.engine.model.scaling import FAR
from tests import synthetic

N = 5000


def awkward(rng):
    """Related channels, of which one trends, one spikes and one hardly moves."""
    m = rng.integers(4, 9)
    X = synthetic.panel(rng.integers(1000), N, m, phi=rng.choice([0, 0.9, 0.99, 1.0]))
    X[:, 0] += 0.01 * np.arange(N)
    X[:, 1] += 50 * (rng.random(N) < 0.01)
    X[:, 2] = 1e-6 * X[:, 2] + (rng.random(N) < 0.003)
    return X


def cut_gaps(rng, X):
    """Gaps of 1 to 600 rows, in one channel or in many, that may overlap."""
    for _ in range(rng.integers(3, 30)):
        start, length = rng.integers(N), int(600 ** rng.random())
        X[start : start + length, rng.random(X.shape[1]) < rng.choice([0.2, 0.5, 1])] = np.nan
    X[rng.random(X.shape) < rng.choice([0, 0.02, 0.3])] = np.nan
    return X


@pytest.mark.parametrize("seed", range(25))
def test_scores_and_reconstructions_stay_in_bounds(seed, caplog):
    rng = np.random.default_rng(seed)
    X = awkward(rng)
    reach = (np.ptp(X, axis=0) ** 2).sum()
    got = DPCDetector(n_lags=int(rng.integers(5))).process_many(cut_gaps(rng, X))
    assert ((got.score >= 0) & (got.score <= 1)).all()
    assert np.quantile(got.reconstruction_error, 0.99) < reach
    assert got.reconstruction_error.max() < FAR**2 * reach  # as far as one wild reading can pull
    assert "finite" not in caplog.text


@pytest.mark.parametrize("phi", [0.5, 0.95, 1.0])
@pytest.mark.parametrize("gone", [[0], [1, 2], [0, 1, 2, 3, 4]])
def test_a_gap_and_the_return_are_calm_and_the_detector_stays_watchful(phi, gone):
    X = synthetic.panel(len(gone), 8500, 5, phi=phi, noise=0.1)
    starts, lengths = np.arange(1000, 8000, 1500), np.array([20, 60, 150, 240, 600])
    for start, length in zip(starts, lengths, strict=True):
        X[start : start + length, gone] = np.nan
    spikes = starts + lengths + 560  # a channel that was long gone rejoins at a refit
    X[spikes, gone[0]] += 5
    got = DPCDetector(checks=["spike", "noise", "shift"]).process_many(X).is_anomaly
    assert got[spikes].all()
    assert got.mean() < 0.015


def test_a_plainly_wrong_return_is_an_alarm():
    X = synthetic.panel(0, 1200, 5)
    X[1000:1008, 2] = np.nan
    X[1008, 2] = 100
    got = DPCDetector().process_many(X)
    assert got.is_anomaly[1008] and got.contributions[1008].argmax() == 2


@pytest.mark.parametrize("part", ["model", "check"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_state_that_is_not_finite_is_rebuilt_from_the_window(part, value, caplog):
    X = synthetic.panel(0, 2000, 5)
    X[950:1200, 1] += 5
    detector = DPCDetector()
    detector.process_many(X[:1000])
    state = detector._feed.engine.state
    if part == "model":
        state.model.mean[3] = value
    else:
        state.checks[NAMES.index("shift")].mean = value
    got = detector.process_many(X[1000:])
    assert caplog.text.count("rebuilt from its window") == 1
    assert ((got.score >= 0) & (got.score <= 1)).all()
    assert got.is_anomaly[1:200].all()
    assert got.is_anomaly[230:].mean() < 0.01


@pytest.mark.parametrize("m", [200, 2000])
def test_wide_feeds_keep_the_stated_rate(m):
    rng = np.random.default_rng(m)
    X = rng.normal(size=(2000, 1)) * rng.normal(size=m) + 0.3 * rng.normal(size=(2000, m))
    assert DPCDetector(false_alarm_rate=0.01).process_many(X).is_anomaly[300:].mean() < 0.015
