"""The engine's fast parts against plain versions."""

import warnings

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from streamdpc import DPCDetector
from streamdpc.engine.checks import CHECKS
from streamdpc.engine.decisions import lines
from streamdpc.engine.fitting import carried_factors
from streamdpc.engine.memory import seasons
from streamdpc.engine.model import departures, faults, life, life_fit, whitening
from streamdpc.engine.model import filter as kalman
from streamdpc.engine.model import lags as long_lags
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
    detector.score_one(dict(enumerate(X[500] + [0, 4, 0, 0, 1, 0])))
    model, parts = detector._feed.engine.draft.model, np.empty(6)
    numba.njit(lambda model, out: faults.explain_surprise(model, out))(model, parts)

    def signatures(tuned):
        gain = tuned.covariance @ model.sensors.loadings * model.sensors.precision
        return np.vstack([np.eye(6) - model.sensors.loadings.T @ gain, gain[model.sensors.newest]])

    now, steady = signatures(model.filter), signatures(model.steady)
    expected = (now.T @ model.whitener @ model.direction) ** 2
    expected /= np.diag(steady.T @ model.whitener @ steady)
    expected += faults._RECENT * model.suspicion
    assert_allclose(parts, expected, rtol=1e-6)


def test_lines_read_a_pareto_tail():
    history = np.float32(np.random.default_rng(0).exponential(0.25, size=(len(CHECKS), 5000)))
    state = State(Sizes(len(CHECKS), channels=5))
    for check in state.checks:
        check.is_on = True
    lines.fit_lines(state.lines, state.checks, history, 0.001, 10**9)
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
            worst = np.nanmax(rows[-len(season.past) :, b, :, -1], axis=1)  # the last column's rule
            expected[b, -1] = np.nanmedian(worst)
    assert_allclose(season.usual(np.arange(40)), expected, rtol=1e-5)


def plain_record(medians, values, memory):
    """One column's count, bias, error, level and error with no season, a reading at a time."""
    count = bias = usual = level = plain = 0.0
    for median, x in zip(medians, values, strict=True):
        if np.isnan(error := x - median - bias):
            continue
        count, off = count + 1, x - level
        rate = 1 / min(count, memory)
        most = 4 * max(usual, plain) if count > 5 and plain else np.inf
        level += max(rate, 4 / memory) * np.clip(off, -most, most)
        bias += rate * np.clip(error, -usual, usual)
        usual += rate * (min(abs(error), most) - usual)
        plain += rate * (min(abs(off) * (count > 1), most) - plain)
    return count, bias, usual, level, plain


def test_a_seasons_record_is_that_of_a_plain_judge():
    rng, season = np.random.default_rng(0), seasons.Season.blank(12.0, 12, 4)
    rows = 5 + np.sin(np.arange(360) * np.pi / 6)[:, None] + 0.1 * rng.standard_t(2, (360, 4))
    rows[1:][rng.random((359, 4)) < 0.1] = np.nan
    medians = np.empty_like(rows)
    for t in range(0, 360, 12):
        medians[t : t + 12] = season.median
        seasons.record(season, rows[t : t + 12], np.arange(t, t + 12.0), 100.0)
    values = (rows - rows[0]) / np.abs(rows[0])
    expected = [plain_record(medians[:, j], values[:, j], 100) for j in range(4)]
    assert_allclose(season.record.T, expected, rtol=1e-5, atol=1e-8)


def judged(x, m=5):
    """Return the long model as it stands after a last row."""
    detector = DPCDetector()
    detector.process_many(synthetic.panel(0, 1500, m))
    detector.score_one(dict(enumerate(x)))
    return detector._feed.engine.draft.model.life


def test_novelty_is_the_distance_to_the_nearest_moment():
    model = judged([9.0, -9.0, 0.0, 1.0, 2.0])  # a surprise is looked up at once
    point = model.point * model.gain
    point[1:10:2] = np.abs(point[1:10:2])
    squares = (model.known[:, : model.n_known] - point[:, None]) ** 2
    squares[10:15] *= min(model.rows_since_jump * 0.03, 1)
    assert model.nearest == squares.sum(axis=0).argmin()
    assert model.distance == pytest.approx(squares.mean(axis=0).min() + 1e-3, rel=1e-4)


@pytest.mark.parametrize("m", [5, 70])
def test_a_departure_is_the_whitened_distance_of_the_point_or_of_its_worst_entry(m):
    model = judged(np.random.default_rng(0).normal(size=m).tolist(), m)
    blocks = np.split(model.relations, 2 * m // model.relations.shape[1])
    precision, u = block_diag(*blocks), (model.point - model.usual)[: 2 * m]
    worst = ((precision @ u) ** 2 / np.diag(precision)).max() * whitening.lone_weight(2 * m)
    depart = numba.njit(lambda model, room: departures.depart(model, model.relations, room))
    expected = max(u @ precision @ u / (2 * m), worst)
    assert depart(model, np.empty((3, 2 * m), np.float32)) == pytest.approx(expected)


@pytest.mark.parametrize("m", [5, 70])
def test_the_lags_leave_the_whitened_residuals_of_a_plain_regression(m):
    rng, n, model = np.random.default_rng(0), 400, judged([0.0] * m, m)
    points = rng.normal(size=(n, 4 * m)) + rng.normal(size=(n, 1))
    model.usual, model.wander, model.point = 0.0, rng.random(m), points[0]
    long_lags.fit_lags(model, points, np.zeros((n, m), bool), np.ones(n), np.zeros(m))
    level, step, slow = points[:, : 2 * m : 2], points[:, 1 : 2 * m : 2], points[:, 2 * m : 3 * m]
    total, k = 0.0, model.sizes.channel_block
    for block in np.split(np.arange(m), m // k):
        y = (level + step / 2)[:, block]
        x = np.c_[(level - step / 2)[:, block], (slow * (1 - model.wander))[:, block]]
        ridge = (long_lags._RIDGE * n + 0.1 * k) * np.eye(2 * k)
        left = y - x @ np.linalg.solve(x.T @ x + ridge, x.T @ y)
        left /= np.sqrt((left**2).mean(axis=0))
        covariance = left.T @ left / n + (long_lags._SHRINKAGE + k / n) * np.eye(k)
        total += left[0] @ np.linalg.solve(covariance, left[0])
    residuals = numba.njit(lambda model, room, out: long_lags.residuals(model, room, out))
    got = residuals(model, np.empty(4 * m, np.float32), np.empty(m, np.float32))
    assert got == pytest.approx(total / m, rel=1e-5)


def test_spreads_are_weighted_means_and_deviations_of_the_known_cells():
    rng = np.random.default_rng(0)
    x, weights = 1e6 + rng.normal(size=(50, 11)), rng.random(50) * (rng.random(50) < 0.7)
    x[rng.random(x.shape) < 0.2] = np.nan
    mean = np.ma.average(np.ma.masked_invalid(x), 0, weights)
    variance = np.ma.average(np.ma.masked_invalid(x - mean) ** 2, 0, weights)
    assert_allclose(life_fit._spread(x, weights), [mean, np.sqrt(variance)])


def test_moments_match_plain_running_means():
    model, rows = judged([0.0] * 5), synthetic.panel(1, 300, 5) / 10
    last = np.r_[rows[:1], rows[:-1]]
    slow, motion = rows.copy(), np.zeros_like(rows)
    for t in range(1, len(rows)):
        slow[t] = slow[t - 1] + max(0.03, 1 / (t + 1)) * (rows[t] - slow[t - 1])
        motion[t] = 0.9 * motion[t - 1] + 0.1 * np.abs(rows[t] - last[t])
    expected = np.stack([(rows + last) / 2, rows - last, slow, motion], 1)
    assert_allclose(life.described(model, rows, rows), expected, atol=1e-12)


@pytest.mark.parametrize(("growth", "fewest", "most"), [(0.0, 5, 7), (1.0, 22, 28)])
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
