"""The cleaner and the forecast."""

import pickle

import numpy as np
import pytest
from river import linear_model

from streamdpc import DPCCleaner, DPCDetector
from streamdpc.estimates.regression import blend, held_out
from streamdpc.hosting import detector_to_bytes
from tests import synthetic
from tests.synthetic import panel, rows


def cleaned(X, cleaner=None):
    cleaner, out = cleaner or DPCCleaner(), []
    for x in rows(X):
        out.append(list(cleaner.transform_one(x).values()))
        cleaner.learn_one(x)
    return np.array(out)


def spoilt(X):
    Y = X.copy()
    Y[600, 0] += 20
    Y[700:760, 1] = Y[700, 1]
    Y[900:980, 2] -= 8
    Y[1100:1200, 3], Y[1300, 4] = np.nan, np.inf
    return Y


@pytest.mark.parametrize("seed", range(3))
def test_faults_are_replaced_and_the_rest_is_untouched(seed):
    X = panel(seed, 1400, 6)
    got = cleaned(Y := spoilt(X))
    assert (got != Y)[Y == X].mean() < 0.001
    for cells in (
        np.s_[600, 0],
        np.s_[710:760, 1],
        np.s_[900:980, 2],
        np.s_[1100:1200, 3],
        np.s_[1300, 4],
    ):
        assert np.abs(got - X)[cells].mean() < 4 * synthetic.NOISE


@pytest.mark.parametrize("change", ["all step", "louder", "stopped"])
def test_a_change_in_the_whole_process_passes_through(change):
    X = panel(0, 900, 6)
    X[700:] = {"all step": X[700:] + 15, "louder": 4 * X[700:], "stopped": 0.0}[change]
    assert (cleaned(X) != X).mean() < 0.002


def test_it_is_causal_transforming_changes_nothing_and_a_pickle_carries_on():
    Y, cleaner = spoilt(panel(0, 1400, 6)), DPCCleaner()
    right = cleaned(Y)
    for start in range(0, 1400, 185):
        cleaner.transform_one({0: None, 1: 99.0})
        assert np.array_equal(cleaned(Y[start : start + 185], cleaner), right[start : start + 185])
        cleaner = pickle.loads(pickle.dumps(cleaner))


def test_warm_up_absent_keys_off_rows_and_a_pipeline():
    model = DPCCleaner(DPCDetector(off_when="a < -50")) | linear_model.LinearRegression()
    feed = rows(panel(0, 500, 3), "abc")
    for i, x in enumerate(feed):
        model.learn_one(x | {"b": None} if i % 50 == 9 else x, 1.0)
        if i == 100:
            assert model["DPCCleaner"].transform_one({"a": 1}) == x | {"a": 1}
    assert np.isfinite(model.predict_one({"a": 0.1, "c": float("nan")}))
    assert model["DPCCleaner"].transform_one({"a": -99, "b": None}) == {"a": -99, "b": None}
    with pytest.raises(TypeError, match="'b'"):
        model.predict_one({"a": 1, "b": "text"})
    with pytest.raises(TypeError, match="must be a DPCDetector"):
        DPCCleaner(5)


def kinds_feed(n=900):
    X = panel(0, n, 4, noise=0.05)
    X[:, 1], X[:, 2] = np.cumsum(20 + X[:, 1]), (10 * X[:, 2]) % 360
    X[:, 3] = 50 * np.exp(np.cumsum(X[:, 3] / 500))
    return X, DPCDetector(kinds={1: "total", 2: "angle", 3: "price"})


@pytest.mark.parametrize(("j", "within"), [(1, 30), (2, 15), (3, 1.5)])
def test_each_kind_is_filled_and_foretold_in_its_own_units(j, within):
    X, detector = kinds_feed()
    Y = X.copy()
    Y[800:805, j] = np.nan
    filled = cleaned(Y, DPCCleaner(detector))[800:805, j]
    detector.process_many(X[:800])
    for got, room in ((filled, within), (detector.forecast(5).mean[j], 3 * within)):
        assert np.abs((got - X[800:805, j] + 180) % 360 - 180).max() < room and got.min() >= 0


def test_a_lagging_channel_is_foretold_and_the_intervals_cover():
    rng = np.random.default_rng(0)
    f = rng.normal(size=1402)
    X = np.c_[f[2:], 100 + 5 * f[:-2], f[1:-1]] + 0.05 * rng.normal(size=(1400, 3))
    detector, errors, covered = DPCDetector(), [], []
    detector.process_many(X[:800])
    for t in range(800, 1390, 10):
        before, told = detector_to_bytes(detector), detector.forecast(4)
        assert detector_to_bytes(detector) == before
        errors.append(np.abs(told.mean[1] - X[t : t + 4, 1]))
        covered += [
            (told.low[j] <= X[t : t + 4, j]) & (X[t : t + 4, j] <= told.high[j]) for j in range(3)
        ]
        detector.process_many(X[t : t + 10])
    assert np.mean(errors, axis=0)[:2].max() < 0.5 < 3 < np.mean(errors, axis=0)[2]
    assert 0.85 < np.mean(covered) < 0.96


def test_a_season_is_foretold_past_the_windows_reach():
    t = np.arange(7 * 288)
    X = np.c_[10 * (t % 288 > 150), np.sin(t / 288 * 2 * np.pi)] + panel(0, len(t), 2) / 20
    detector = DPCDetector()
    detector.process_many(X[:-400], times=1.7e9 + 300.0 * t[:-400])
    assert np.abs(detector.forecast(400).mean[0] - X[-400:, 0]).mean() < 1


def test_what_has_never_been_negative_is_not_foretold_so():
    detector, X = DPCDetector(), np.random.default_rng(0).exponential(size=(900, 2)) ** 2 - [0, 0.1]
    detector.process_many(X)
    low = detector.forecast(5).low
    assert low[0].min() == 0 > low[1].max()


def test_no_forecast_in_warm_up_or_of_no_steps():
    detector = DPCDetector()
    with pytest.raises(ValueError, match="warm-up"):
        detector.forecast(1)
    detector.process_many(np.ones((400, 2)))
    assert list(detector.forecast(2).mean[0]) == [1, 1]
    for steps in (0, 1.5, 10**6):
        with pytest.raises((ValueError, TypeError), match="steps"):
            detector.forecast(steps)


def test_the_regressions_find_known_weights_through_outliers():
    rng = np.random.default_rng(0)
    X, right = rng.normal(size=(600, 3)), np.array([1.0, -2, 0])
    y = X @ right + 0.01 * rng.normal(size=600)
    whole, folds = held_out(X, y[:, None], np.ones(600, bool))
    assert np.allclose([whole[:, 0], *folds[:, :, 0]], right, atol=0.02)
    y[::20], y[1] = 30, np.nan
    assert np.allclose(blend(X, y)[0], right, atol=0.1)
