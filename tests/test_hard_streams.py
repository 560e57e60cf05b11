"""Streams that break detectors."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score

from streamdpc import DPCDetector
from streamdpc.engine.checks import NAMES
from streamdpc.engine.intake.channels import MAX_CHANNELS
from tests import synthetic
from tests.synthetic import NOISE, panel, rows, scores, verdicts

seeds = pytest.mark.parametrize("seed", range(4))


def run(X, **settings):
    return DPCDetector(**settings).process_many(X)


def flagged(X, rate):
    return run(X, false_alarm_rate=rate).is_anomaly[300:].mean()


@seeds
@pytest.mark.parametrize("heavy", [False, True])
def test_clean_streams_are_flagged_at_the_rate_asked_for(seed, heavy):
    X = panel(seed, 20_000, (3, 8, 16, 40)[seed], heavy=heavy)
    assert 0.005 <= flagged(X, 0.01) <= 0.02
    assert flagged(X, 0.001) <= 0.003


@seeds
@pytest.mark.parametrize("rate", [0.01, 0.001])
@pytest.mark.parametrize("kind", ["separate walks", "a shared walk", "turning loadings"])
def test_drift_is_no_alarm(seed, rate, kind):
    m = (3, 8, 12, 20)[seed]
    X = {
        "separate walks": np.random.default_rng(seed).normal(size=(12_000, m)).cumsum(axis=0),
        "a shared walk": panel(seed, 12_000, m, phi=1.0),
        "turning loadings": synthetic.turning(seed, 12_000, m),
    }[kind]
    # Relations that move for good are what `drift` is there to report. No other check may mind.
    checks = [name for name in NAMES if name != "drift" or kind != "turning loadings"]
    assert run(X, false_alarm_rate=rate, checks=checks).is_anomaly[300:].mean() <= 3 * rate


@seeds
def test_a_delayed_copy_that_comes_loose(seed):
    rng = np.random.default_rng(seed)
    X = synthetic.leads(rng.normal(size=1502), 2) + 0.1 * rng.normal(size=(1500, 3))
    X[1000:1040, seed % 3] = rng.normal(size=40)
    loose = np.isin(np.arange(400, 1500), range(1000, 1040))
    assert roc_auc_score(loose, run(X).score[400:]) >= 0.97
    for n_components, low, high in [(2, 0.97, 1), (0, 0, 0.8)]:  # the window's checks need the lags
        score = run(X, n_components=n_components, checks=["spike", "noise"]).score
        assert low <= roc_auc_score(loose, score[400:]) <= high


@seeds
@pytest.mark.parametrize("size", [5, 1e3, 1e9])
def test_spikes_are_each_flagged_and_soon_over(seed, size):
    X = panel(seed, 1200, 8)
    X[[700, 705, 900], [1, 4, 2]] += size
    alarms = run(X).is_anomaly
    assert alarms[[700, 705, 900]].all()
    assert not alarms[910:920].any()


@pytest.mark.parametrize("noise", [0.1, 0.01, 0.0])
@pytest.mark.parametrize("channel", [0, 1, 2])
@pytest.mark.parametrize("size", [1.5, 50])
def test_an_alarm_does_not_feed_itself_where_channels_follow_closely(noise, channel, size):
    rng = np.random.default_rng(channel)
    X = synthetic.leads(rng.normal(size=2002), 2) + [noise, 0.1, noise] * rng.normal(size=(2000, 3))
    X[700, channel] += size
    X[1200, channel] = np.nan
    alarms = run(X).is_anomaly
    assert alarms[700:703].any()
    assert not alarms[710:720].any()
    assert alarms.sum() < 20


@seeds
def test_a_spike_in_every_channel_is_soon_over(seed):
    X = panel(seed, 1200, 20)
    X[700] += 1e3 * np.random.default_rng(seed).normal(size=20)
    alarms = run(X).is_anomaly
    assert alarms[700] and not alarms[710:730].any()


@pytest.mark.parametrize("m", [4, 8, 30, 100])
def test_the_spiked_channel_is_blamed(m):
    X, detector, right = panel(m, 2500, m), DPCDetector(), []
    detector.process_many(X[:500])
    for x, j in zip(
        rows(X[500:]), np.random.default_rng(0).integers(m, size=2000).tolist(), strict=True
    ):
        shares = detector.explain_one(x | {j: x[j] + 5 * X[:, j].std()}).contributions
        right.append(max(shares, key=shares.get) == j)
        detector.learn_one(x)
    assert np.mean(right) >= 0.95


@seeds
@pytest.mark.parametrize("adapt_after", [60, 400, 1000])
@pytest.mark.parametrize("deviation", ["noise", "channel"])
def test_a_lasting_step_alarms_until_it_is_the_new_normal(seed, adapt_after, deviation):
    X = panel(seed, 3500, 8)
    X[1200:, 3] += 10 * (NOISE if deviation == "noise" else X[:, 3].std())
    got, end = run(X, adapt_after=adapt_after), 1200 + adapt_after
    assert got.status[1200] == "anomaly"
    assert got.is_anomaly[1200:end].all()
    assert (got.status[1220:end] == "shifted").mean() > 0.9
    assert got.contributions[1200:end].sum(axis=0).argmax() == 3
    assert list(np.flatnonzero(got.status == "rebaselined")) == [end]
    assert got.is_anomaly[end:].mean() < 0.01


@seeds
@pytest.mark.parametrize("change", ["level", "noise"])
def test_rebaseline_acts_at_once_and_stays_watchful(seed, change):
    X = panel(seed, 2000, 6)
    X[1000:, 2] += 20 if change == "level" else np.random.default_rng(9).normal(0, 2, 1000)
    X[[1100, 1500], 4] += 20
    detector = DPCDetector()
    before = detector.process_many(X[:1050]).is_anomaly[1010:]
    assert before.all() if change == "level" else before.mean() > 0.8  # noise has its quiet rows
    detector.rebaseline()
    got = detector.process_many(X[1050:])
    assert got.status[0] == "rebaselined"
    assert got.is_anomaly[[50, 450]].all()
    assert got.is_anomaly.mean() < 0.02


def test_a_fault_that_passes_is_not_learnt():
    X = panel(0, 2500, 6)
    X[1000:1400, 1] += 3
    X[1900:2300, 1] += 3
    alarms = run(X).is_anomaly
    assert alarms[1000:1400].all() and alarms[1900:2300].all()
    assert alarms[1420:1900].mean() < 0.01


def test_a_stream_that_shifts_as_a_habit_gets_shorter_holds():
    X = panel(0, 9000, 6)
    X[:, 0] += 20 * (np.arange(9000) // 1500)
    held = [part.sum() for part in np.split(run(X).is_anomaly, 6)[1:]]
    assert held[0] >= 1000
    assert min(held) >= 1
    assert max(held[1:]) < 400


@seeds
@pytest.mark.parametrize("m", [8, 30])
def test_spikes_in_the_lead_in_do_not_hide_later_small_faults(seed, m):
    rng = np.random.default_rng(seed)
    X, faulty = panel(seed, 1800, m), np.zeros(1800, bool)
    for start in range(1050, 1800, 75):
        X[start : start + 5, rng.integers(m)] += 5 * NOISE
        faulty[start : start + 5] = True
    dirty = X.copy()
    dirty[:1000] += 1000 * (rng.random((1000, m)) < 0.01) * rng.choice([-1, 1], (1000, m))
    clean_auc, dirty_auc = (roc_auc_score(faulty[1020:], run(d).score[1020:]) for d in (X, dirty))
    assert clean_auc > 0.8
    assert dirty_auc >= clean_auc - 0.03


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    "kind", ["constant", "still start", "still middle", "twin", "on/off", "rare"]
)
def test_degenerate_channels(kind, robust):
    X = panel(1, 4000, 5)
    if kind == "constant":
        X[:, 0] = 7.1
    elif kind == "still start":
        X[:600] = 2.0
    elif kind == "still middle":
        X[500:2000] = X[500]
    elif kind == "twin":
        X[:, 0] = X[:, 1]
    else:
        X[:, 0] = np.arange(4000) // 40 % (2 if kind == "on/off" else 20) == 1
    X[3810, 3] += 15
    got = run(X, robust=robust)
    assert np.isfinite(got.score).all()
    assert got.status[3810] == "anomaly"
    assert got.contributions[3810].argmax() == 3
    assert got.is_anomaly[3400:].mean() < 0.1


def test_a_constant_channel_that_moves_is_an_alarm():
    X = np.full((600, 3), [0.0, 1e-9, 5.0])
    X[500, 1] = 2e-9
    assert list(np.flatnonzero(run(X).is_anomaly)) == [500]


def test_one_channel():
    values = np.random.default_rng(0).integers(4, 7, 600).astype(float)
    values[500] = 41
    assert list(np.flatnonzero(run(values[:, None]).is_anomaly)) == [500]


def test_more_channels_than_window_rows():
    X = panel(0, 900, 150)
    X[800, 77] += 30
    got = run(X, window_size=100)
    assert got.contributions[800].argmax() == 77
    assert got.is_anomaly.mean() < 0.02


@seeds
@pytest.mark.parametrize("phi", [0.8, 1.0])
def test_three_cells_in_ten_missing(seed, phi):
    X = panel(seed, 10_000, 10, phi=phi)
    X[np.random.default_rng(seed).random(X.shape) < 0.3] = np.nan
    at = 500 + np.flatnonzero(~np.isnan(X[500:, 2]))[::700]
    X[at, 2] += 10
    got = run(X, false_alarm_rate=0.01)
    assert got.status[300] != "warming_up"
    assert got.is_anomaly[at].all()
    # Random walks are allowed three times the rate, with or without gaps.
    assert 0.004 < np.delete(got.is_anomaly, at)[300:].mean() < (0.03 if phi == 1 else 0.02)


@seeds
def test_channels_come_quietly_and_go_with_an_alarm_that_ends(seed):
    X = panel(seed, 4500, 6)
    X[:800, 5] = X[1500:, 0] = np.nan
    X[2900:3600, 3] = np.nan
    X[[1400, 4200], [5, 3]] += 15
    detector = DPCDetector()
    got = verdicts(detector, [{k: v for k, v in x.items() if v == v} for x in rows(X)])
    assert got[1400].is_anomaly and got[4200].is_anomaly
    assert {v.reason for v in got[1515:2490]} <= {"silent", "spike", "common"}
    assert max(got[2000].contributions, key=got[2000].contributions.get) == 0
    assert sum(v.is_anomaly for v in got[:1500] + got[2520:2900] + got[3600:]) < 20
    assert set(got[-1].contributions) == set(got[-1].reconstruction) == {1, 2, 3, 4, 5}


def test_keys_that_never_repeat_meet_a_limit(caplog):
    X = panel(0, 1500, 3)
    X[1400, 1] += 20
    detector = DPCDetector()
    feed = [x | {f"{i}-{j}": 1.0 for j in range(5)} for i, x in enumerate(rows(X))]
    got = verdicts(detector, feed)
    assert max(len(v.contributions) for v in got) == MAX_CHANNELS
    assert caplog.text.count("limit") == 1
    assert [v.score for v in got] == list(run(X).score)
    with pytest.raises(ValueError, match="limit"):
        detector.learn_one(dict.fromkeys(range(MAX_CHANNELS + 1), 1.0))


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("value", [np.inf, -np.inf, 1e300])
def test_overflow_alarms_and_is_then_a_missing_cell(value, robust):
    X, gap = panel(0, 1500, 5), panel(0, 1500, 5)
    X[[50, 600], 2], gap[[50, 600], 2] = value, np.nan
    got = run(X, robust=robust)
    assert got.is_anomaly[600] and got.contributions[600, 2] == 1
    assert_allclose(
        np.delete(got.score, 600), np.delete(run(gap, robust=robust).score, 600), atol=0
    )


def test_key_order_changes_nothing():
    rng = np.random.default_rng(0)
    feed = rows(synthetic.eventful(), "edcba")
    shuffled = [{key: x[key] for key in rng.permutation(list(x)).tolist()} for x in feed]
    assert scores(DPCDetector(), shuffled) == scores(DPCDetector(), feed)


@seeds
def test_units_and_offsets_change_nothing(seed):
    X = np.column_stack([synthetic.eventful(seed), np.zeros(1500)])
    X[750, 5] = 1
    plain, scaled = run(X), run(X * [1e6, 1e-6, 1, -1, 1, 1e-6] + [0, 0, 1e9, 0, 0, 0])
    assert_array_equal(scaled.status, plain.status)
    assert_allclose(scaled.score, plain.score, atol=1e-3)


@pytest.mark.parametrize("held", [False, True])
def test_memory_is_flat_over_a_million_rows(held):
    detector, sizes = DPCDetector(adapt_after=10**9), []
    X = panel(0, 50_000, 3)
    detector.process_many(X)
    for _ in range(19):
        assert detector.process_many(X + 100 * held).is_anomaly.mean() == pytest.approx(
            int(held), abs=0.02
        )
        sizes.append(detector._raw_memory_usage)
    assert max(sizes) < 1.5 * sizes[0]
    assert len(pickle.dumps(detector)) < 330_000


@pytest.mark.parametrize("seed", range(3))
def test_a_short_fault_that_recurs_keeps_alarming(seed):
    rng = np.random.default_rng(seed)
    demand = rng.normal(size=7202)
    X = np.column_stack([demand[2:], demand[1:-1], demand[:-2]]) + rng.normal(0, 0.1, (7200, 3))
    faults = 800 + 1200 * np.arange(6)[:, None] + np.arange(30)
    X[faults, 2] = rng.normal(size=faults.shape)
    flagged = DPCDetector().process_many(X).is_anomaly[faults]
    assert flagged[1:].mean() > 0.5
