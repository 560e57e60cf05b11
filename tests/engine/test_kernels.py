"""The engine's fast parts against plain versions."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from streamdpc import DPCDetector
from streamdpc.engine.checks import CHECKS, novel
from streamdpc.engine.decisions import lines
from streamdpc.engine.fitting import carried_factors
from streamdpc.engine.model import faults, seasons, whitening
from streamdpc.engine.model import filter as kalman
from streamdpc.engine.model.components import cold_components, warm_components
from streamdpc.engine.model.scaling import standardize
from streamdpc.engine.settings import Settings
from streamdpc.engine.sizes import Sizes
from streamdpc.engine.state import State
from tests import synthetic


def textbook_step(state, covariance, z, loadings, noise, lags):
    move = block_diag(*(np.eye(k + 1, k=1) for k in lags))
    prior = np.diag(np.concatenate([[0] * k + [kalman.PRIOR] for k in lags]))
    state, covariance = move @ state, move @ covariance @ move.T + prior
    seen = ~np.isnan(z)
    H = loadings.T[seen]
    gain = covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + np.diag(noise[seen]))
    return state + gain @ (z[seen] - H @ state), covariance - gain @ H @ covariance


@pytest.mark.parametrize("lags", [[0], [2], [3, 1], [0, 4, 1]])
def test_filter_matches_a_textbook_kalman_filter(lags):
    rng = np.random.default_rng(0)
    newest = np.cumsum(np.add(lags, 1)) - 1
    d, m = newest[-1] + 1, 7
    loadings, noise = rng.normal(size=(d, m)), rng.random(m) + 0.1
    sizes, state = Sizes(0, m, m, len(lags), int(d)), np.zeros(d)
    tuned, sensors = kalman.Filter(sizes), kalman.Sensors(sizes)
    sensors.loadings, sensors.precision, sensors.newest = loadings, 1 / noise, newest
    kalman.settle(tuned, sensors, np.zeros(m))
    tuned.information = np.eye(d)
    expected = state.copy(), np.eye(d)
    for z in np.where(rng.random((40, m)) < 0.3, np.nan, rng.normal(size=(40, m))):
        expected = textbook_step(*expected, z, loadings, noise, lags)
        kalman.tune(tuned, sensors, z)
        kalman.update(tuned, sensors, state, z, state)
        assert_allclose(state, expected[0], atol=1e-9)
        assert_allclose(tuned.covariance, expected[1], atol=1e-9)


@pytest.mark.parametrize("q", [1, 9, 131])
def test_distance_with_gaps_is_that_of_the_known_entries(q):
    rng = np.random.default_rng(q)
    errors = rng.normal(size=(q, 400)) + rng.normal(size=400)
    whitener = whitening.fit_whitener(errors.T, np.zeros(q), 400)
    width = whitener.shape[1]
    covariance = block_diag(*(b @ b.T / 400 for b in np.split(errors, range(width, q, width))))
    covariance += np.diag(np.diag(covariance)) * whitening._SHRINKAGE * width / 400
    u, seen = rng.normal(size=q), np.arange(q) % 3 != 1
    expected = u[seen] @ np.linalg.solve(covariance[np.ix_(seen, seen)], u[seen])
    u[~seen] = np.nan
    assert whitening.fill_missing(whitener, u) == (~seen).sum()
    assert whitening.distance(whitener, u, np.empty(q)) == pytest.approx(expected)


def test_blame_matches_its_formula():
    X = synthetic.panel(0, 501, 6)
    detector = DPCDetector()
    detector.process_many(X[:500])
    shares = detector.explain_one(dict(enumerate(X[500] + [0, 4, 0, 0, 1, 0]))).contributions
    model = detector._feed.engine.draft.model

    def signatures(tuned):
        gain = tuned.covariance @ model.sensors.loadings * model.sensors.precision
        return np.vstack([np.eye(6) - model.sensors.loadings.T @ gain, gain[model.sensors.newest]])

    now, steady = signatures(model.filter), signatures(model.steady)
    expected = (now.T @ model.whitener @ model.direction) ** 2
    expected /= np.diag(steady.T @ model.whitener @ steady)
    expected += faults._RECENT * model.suspicion
    assert_allclose(list(shares.values()), expected / expected.sum(), rtol=1e-6)


def test_lines_read_a_pareto_tail():
    history = np.float32(np.random.default_rng(0).exponential(0.25, size=(len(CHECKS), 5000)))
    state = State(Sizes(len(CHECKS), channels=5))
    for check in state.checks:
        check.is_on = True
    lines.fit_lines(state.lines, state.checks, history, 0.001)
    weights = np.array([check.tail.weight for check in CHECKS if check.tail])
    assert_allclose(
        state.lines.alarm[state.lines.is_fixed == 0],
        -0.25 * np.log(0.001 * weights / weights.sum()),
        rtol=0.1,
    )


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_warm_refit_is_as_good_as_a_cold_one(robust, seed):
    X = 2 * synthetic.panel(seed, 3000, 12) + synthetic.panel(seed + 10, 3000, 12)
    detector = DPCDetector(robust=robust)
    detector.process_many(X)
    engine = detector._feed.engine
    panel = standardize(engine.window.rows[: engine.window.size], np.arange(12), np.zeros(12))
    warm = warm_components(
        panel, carried_factors(engine.state.model, engine.window, engine.window.size), robust
    )
    assert warm[-1].loss <= 1.02 * cold_components(panel, Settings(robust=robust))[-1].loss


def test_a_failed_refit_keeps_the_last_model_and_says_so(monkeypatch, caplog):
    X = synthetic.panel(0, 1500, 5)
    detector = DPCDetector()
    detector.process_many(X[:600])
    loadings = detector._feed.engine.state.model.sensors.loadings.copy()
    with monkeypatch.context() as patch:
        patch.setattr("streamdpc.engine.model.refit.fit_whitener", lambda *_: np.nan)
        X[900, 2] += 20
        verdicts = detector.process_many(X[600:1000])
    assert "last good model" in caplog.text
    assert (detector._feed.engine.state.model.sensors.loadings == loadings).all()
    assert verdicts.is_anomaly[300]
    assert verdicts.is_anomaly.mean() < 0.03
    detector.process_many(X[1000:])
    assert (detector._feed.engine.state.model.sensors.loadings != loadings).all()


@pytest.mark.parametrize("period", [seasons.DAY, seasons.WEEK])
def test_a_seasons_medians_are_those_of_its_last_periods(period):
    rng, season = np.random.default_rng(0), seasons.Season.blank(period, 12, 40)
    rows = np.where(rng.random((7, 12, 2, 40)) < 0.6, np.nan, 5 + rng.normal(size=(7, 12, 2, 40)))
    seasons.record(season, rows.reshape(-1, 40), np.arange(7 * 24) * period / 24, 200.0)
    expected = np.full((12, 40), np.nan)
    with warnings.catch_warnings(action="ignore"):  # some bins are empty
        for b in range(12):
            expected[b] = np.nanmedian(np.nanmean(rows[-len(season.past) :, b], axis=1), axis=0)
    assert_allclose(season.usual(np.arange(40)), expected, rtol=1e-5)


def test_novelty_is_the_distance_to_the_nearest_moment():
    X, detector = synthetic.panel(0, 1104, 5), DPCDetector()
    detector.process_many(X[:1100])
    check = detector._feed.engine.state.checks[CHECKS.index(novel.Novel)]
    squares = (check.sample - check.point[:, None]) ** 2
    assert check.error == pytest.approx(squares.mean(axis=0).min(), abs=1e-5)


@pytest.mark.parametrize(("growth", "fewest", "most"), [(0.0, 9, 13), (1.0, 24, 30)])
def test_an_old_model_is_refitted_less_often_only_while_it_fits(growth, fewest, most, monkeypatch):
    rng, detector, refits = np.random.default_rng(0), DPCDetector(adapt_after=0), []
    noise = 0.1 * np.exp(growth * np.maximum(np.arange(15_000) - 6000, 0) / 2000)[:, None]
    X = rng.normal(size=(15_000, 1)) + noise * rng.normal(size=(15_000, 6))
    detector.process_many(X[:6000])
    engine = detector._feed.engine
    refit = engine._refit
    monkeypatch.setattr(engine, "_refit", lambda: refits.append(refit()))
    detector.process_many(X[6000:])
    assert fewest <= len(refits) <= most
