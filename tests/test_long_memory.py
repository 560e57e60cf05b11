"""What a stream's whole life, and known-good history, add to the window."""

import pickle

import numpy as np
import pytest

from streamdpc import DPCDetector
from tests import synthetic
from tests.situations import NOISE, blamed, pump, run, wander


@pytest.fixture(params=range(2))
def rng(request):
    return np.random.default_rng(request.param)


def test_a_departure_from_history_alarms_however_slowly_it_came(rng):
    X, detector = pump(rng, 64_000), DPCDetector()
    X.loc[4000:, "current"] += np.linspace(0, 10 * NOISE, 60_000)
    detector.learn_normal(X[:4000])
    got = detector.process_many(X[4000:])
    assert got.is_anomaly[:3000].mean() < 0.01
    assert got.is_anomaly.sum() > 1000 and blamed(got, got.is_anomaly) == "current"


def test_each_call_of_learn_normal_adds_a_state_for_good(rng):
    X, detector = pump(rng, 40_000, 0.8), DPCDetector()
    for start, change in [(500, [600, 15, -2, 0]), (2500, [-600, -8, 0, 40])]:
        X.iloc[start : start + 400] += change
        X.iloc[start + 36_000 : start + 36_400] += change
    X.iloc[39_500:] += [0, 15, 2, 40]
    detector.learn_normal(X[:1500])
    detector.process_many(X[1500:2000])
    detector.learn_normal(X[2000:3500])
    detector.process_many(X[3500:36_000])
    alarms = detector.process_many(X[36_000:]).is_anomaly
    assert alarms[:3500].mean() < 0.02
    assert alarms[3500:].all()


def test_a_climb_in_a_channel_that_follows_no_other_does_not_teach_itself(rng):
    X = pump(rng, 9000).assign(memory=wander(rng, 9000, 0.97))
    X.loc[6000:, "memory"] += np.linspace(0, 20, 3000)
    got = run(X)
    assert got.is_anomaly[:6000].mean() < 0.01
    assert got.is_anomaly[6000:].sum() > 300 and blamed(got, slice(6000, None)) == "memory"


@pytest.mark.parametrize(
    ("spells", "size"), [([(100, 160)], 4), ([(130, 160), (500, 540), (900, 920)], -9999)]
)
def test_a_fault_in_warm_up_or_filler_values_hide_no_later_fault(rng, spells, size):
    X = pump(rng, 1500)
    for start, stop in spells:
        X.loc[start:stop, "current"] += size
    X.loc[1200:1299, "current"] += 15 * NOISE
    got = run(X)
    assert got.is_anomaly[1205:1300].all() and blamed(got, slice(1200, 1300)) == "current"
    assert got.is_anomaly[1000:1200].mean() < 0.02


def test_the_old_normal_is_known_at_once_after_a_repair(rng):
    X = pump(rng, 7000)
    X.loc[3000:4999, "current"] += 10 * NOISE
    got = run(X)
    assert "rebaselined" in got.status[3900:4100]
    assert got.is_anomaly[5010:].mean() < 0.01


def test_a_second_fault_shows_behind_a_first_and_on_its_own_channel(rng):
    X = pump(rng, 2600)
    X.loc[2000:, "warmth"] = -100 + rng.normal(size=600)
    X.loc[2300:, "current"] += 20 * NOISE
    got = run(X)
    share = got.contributions[:, got.channels.index("current")]
    assert np.median(share[2050:2300]) < 0.05
    assert np.median(share[2320:]) > 0.1


def test_straight_lines_between_real_samples_are_few_incidents(rng):
    X, t = pump(rng, 20_000, 0.99), np.arange(20_000)
    for name in X:
        real = np.flatnonzero(rng.random(len(t)) < 0.03)
        X[name] = np.interp(t, real, X[name][real])
    assert len(run(X).incidents) < 2 * 0.001 * len(X)  # under twice the default rate


def test_a_young_stream_keeps_its_rate():
    flagged = [
        run(synthetic.panel(seed, 1500, 6), false_alarm_rate=0.01).is_anomaly[300:]
        for seed in range(20)
    ]
    assert 0.003 < np.mean(flagged) < 0.0125


@pytest.mark.parametrize(("m", "limit"), [(8, 350_000), (50, 2_000_000)])
def test_saved_state_stays_within_its_limit_with_age_and_in_a_long_hold(m, limit):
    detector, X, sizes = DPCDetector(adapt_after=10**9), synthetic.panel(0, 30_000, m), []
    X[24_000:, 0] += 30
    for part in np.array_split(np.arange(len(X)), 31):
        detector.process_many(X[part], times=1.7e9 + 600 * part)
        sizes.append(len(pickle.dumps(detector)))
    assert max(sizes) < limit
