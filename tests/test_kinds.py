"""Totals, angles and prices."""

import numpy as np
import pandas as pd
import pytest

from streamdpc import DPCDetector
from tests.situations import blamed, pump, run, wander
from tests.synthetic import ar_factor, rows, verdicts


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.mark.parametrize(
    "settings", [{}, {"differencing": "diff"}, {"kinds": dict.fromkeys("ab", "total")}]
)
def test_totals_are_recognised_and_may_restart(rng, settings, caplog):
    visits = rng.poisson(200 * np.exp(0.2 * wander(rng, 5000, 0.95)))
    steps = np.column_stack([visits, rng.poisson(4 * visits)]).astype(float)
    steps[4500:4520, 1] = 0
    totals = np.vstack([part.cumsum(axis=0) for part in np.split(steps, [100, 1500, 3100])])
    totals[2000:2005, 0] = np.nan
    got = run(pd.DataFrame(totals, columns=["a", "b"]), **settings)
    assert caplog.text.count("running total") == (0 if "kinds" in settings else 2)
    assert not got.is_anomaly[[1500, 1501, 2005, 3100, 3101]].any()
    assert got.is_anomaly[:4500].mean() < 0.01
    assert got.is_anomaly[4500]
    assert got.expected[4500, 1] - totals[4499, 1] == pytest.approx(4 * visits[4500], rel=0.3)


def test_a_level_that_only_rose_at_first_is_a_level_again(rng, caplog):
    X = pump(rng, 5000).assign(tank=50 - 20 * np.cos(np.arange(5000) / 150))
    got = run(X)
    assert "no running total after all" in caplog.text
    assert got.is_anomaly[2000:].mean() < 0.01
    caplog.clear()
    run(X, kinds={"tank": "level"})
    assert not caplog.text


def test_angles_cross_north_and_come_right_after_pointing_south(rng):
    truth = (10 + 70 * wander(rng, 6000, 0.99)[:, None] + 3 * rng.normal(size=(6000, 3))) % 360
    X = truth.copy()
    for start in (2000, 3000, 4000):
        X[start : start + 200, 1] = (X[start : start + 200, 1] + 180) % 360
    got = run(X, kinds=dict.fromkeys(range(3), "angle"))
    faulty = (truth != X).any(axis=1)
    assert got.is_anomaly[faulty].mean() > 0.9
    assert got.is_anomaly[~faulty].mean() < 0.02
    off = (got.expected - truth + 180)[faulty & got.is_anomaly, 1] % 360 - 180
    assert np.median(np.abs(off)) < 9


def market(rng, n, m):
    """Returns whose volatility comes in spells."""
    spell = 0.01 * np.exp(0.5 * wander(rng, n, 0.99))[:, None]
    return spell * (rng.normal(size=(n, 1)) + rng.normal(size=(n, m))), spell[:, 0]


@pytest.mark.parametrize("m", [8, 100])
def test_a_crash_and_one_names_fall_stand_out_and_a_wild_year_does_not(rng, m):
    returns, spell = market(rng, 4000, m)
    returns[2000:2500] *= 3
    returns[1500] -= 8 * spell[1500]
    returns[3500, 3] -= 14 * spell[3500]
    prices = 50 * np.exp(returns.cumsum(axis=0))
    got = run(prices, differencing="log", false_alarm_rate=0.01)
    assert got.reason[1500] == "common"
    assert got.reason[3500] == "spike" and blamed(got, [3500]) == 3
    assert abs(np.log(got.expected[3500, 3] / prices[3499, 3])) < 5 * spell[3500]
    assert got.is_anomaly[2030:2500].mean() < 0.04
    assert got.is_anomaly.mean() < 0.025


def test_the_end_of_a_peg_is_one_event(rng):
    returns, _ = market(rng, 3000, 6)
    returns[:2000, 0] *= 1e-3 * (rng.random(2000) < 0.05)
    got = run(np.exp(returns.cumsum(axis=0)), differencing="log")
    assert got.is_anomaly[2000:2003].any()
    assert got.is_anomaly[2030:].mean() < 0.01


def test_a_price_of_zero_is_a_missing_cell_with_one_warning(caplog):
    prices = np.exp(market(np.random.default_rng(0), 600, 3)[0].cumsum(axis=0))
    bad, holed = prices.copy(), prices.copy()
    bad[[50, 400, 450], 1], holed[[50, 400, 450], 1] = [0, -1, 0], np.nan
    expected = run(holed, differencing="log").score
    assert list(run(bad, differencing="log").score) == list(expected)
    assert [v.score for v in verdicts(DPCDetector(differencing="log"), rows(bad))] == list(expected)
    assert caplog.text.count("1 holds a price of zero or less") == 2


def test_a_prices_reconstruction_is_its_log_return():
    returns, _ = market(np.random.default_rng(0), 600, 4)
    got = verdicts(DPCDetector(differencing="log"), rows(np.exp(returns.cumsum(axis=0))))
    for verdict, row in zip(got[300:], returns[300:], strict=True):
        squares = sum((row[j] - value) ** 2 for j, value in verdict.reconstruction.items())
        assert verdict.reconstruction_error == pytest.approx(squares)


@pytest.mark.parametrize("first_hour", [0, 10])
@pytest.mark.parametrize("night", [0.0, np.nan])
@pytest.mark.parametrize("minutes", [1, 5])
def test_a_solar_inverter_is_calm_after_a_few_days_and_a_dead_noon_is_not(
    minutes, night, first_hour
):
    rng, day = np.random.default_rng(first_hour), 1440 // minutes
    t = np.arange(12 * day) + first_hour * day // 24
    clouds = rng.uniform(0.4, 1, 14)[t // day] + 0.1 * ar_factor(rng, len(t), 0.98)
    sun = np.clip(-np.cos(2 * np.pi * t / day), 0, None) * clouds.clip(0.1, 1)
    power = 5000 * sun * (1 + 0.005 * rng.normal(size=(2, len(t))))
    total = np.cumsum(power[1]) * minutes / 60_000
    today = total - total[np.maximum(t // day * day - t[0], 0)]
    X = np.c_[np.where(sun > 0, power, night).T, today, 9000 + total].round(2)
    noon = np.flatnonzero((t // day == 10) & (abs(t % day / day - 0.5) < 0.1))
    X[noon, 0] = night
    alarms = DPCDetector().process_many(X, times=1_700_006_400 + 60.0 * minutes * t).is_anomaly
    assert alarms[(t >= 4 * day) & (sun == 0)].mean() < 0.01
    assert alarms[5 * day : noon[0]].mean() < 0.02
    if not np.isnan(night):  # a night in warm-up teaches that a long silence is usual
        assert alarms[noon].mean() > 0.5


def test_in_history_a_damper_that_rests_and_then_opens_is_no_total_but_a_meter_is(caplog):
    t = np.arange(1500)
    opening = np.clip((t - 500) / 600, 0, 1)
    noise = np.random.default_rng(0).normal(size=(1500, 2))
    X = np.c_[noise, 0.2 + 0.8 * opening, 9000 + opening.cumsum() / 10]
    DPCDetector().learn_normal(X, ["a", "b", "damper", "meter"])
    assert "'meter' only rises" in caplog.text
    assert "damper" not in caplog.text
