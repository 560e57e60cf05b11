"""Clocks, seasons, schedules and states."""

import logging
import pickle
import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal
from river import compose

from streamdpc import DPCDetector, DPCTransformer
from streamdpc.engine.memory.cycles import History
from streamdpc_connectors.cli import main
from tests.situations import blamed, dated, pump, run, wander

DAY = 288  # rows, five minutes apart


@pytest.fixture(params=range(2))
def rng(request):
    return np.random.default_rng(request.param)


def shop(rng, days, closed=()):
    t = np.arange(days * DAY)
    peak = np.sin(np.pi * t / DAY) ** 4 * ~np.isin(t // DAY, closed)
    visits = rng.poisson(300 + 3000 * peak)
    return pd.DataFrame({"visits": visits, "tills": rng.poisson(visits / 2)}, dtype=float)


def with_job(rng, starts, days):
    X = dated(pump(rng, days * DAY, 0.8), "5min")
    for start in starts:
        X.iloc[start : start + 6, :2] += [900, 25]
    return X


def test_every_way_of_giving_the_time_agrees(rng, tmp_path):
    X = dated(shop(rng, 6).assign(extra=lambda f: f.visits + rng.normal(size=len(f))), "5min")
    X = X.drop(X.index[900:1000])
    expected = run(X).score
    assert (expected != run(X.reset_index(drop=True)).score).any()
    epochs = [t.replace(tzinfo=UTC).timestamp() for t in X.index]
    assert_array_equal(DPCDetector().process_many(X.to_numpy(), list(X), epochs).score, expected)
    keyword, piped, got = DPCDetector(), compose.Discard("site") | DPCDetector(), []
    for i, (t, x) in enumerate(zip(X.index.to_pydatetime(), X.to_dict("records"), strict=True)):
        keyword = pickle.loads(pickle.dumps(keyword)) if i % 97 == 0 else keyword
        got.append((keyword.score_one(x, t), piped.score_one(x | {"when": t, "site": "a"})))
        keyword.learn_one(x, t)
        piped.learn_one(x | {"when": t, "site": "a"})
    assert_array_equal(np.transpose(got), [expected, expected])
    X.to_csv(tmp_path / "x.csv", index_label="time")
    CliRunner().invoke(main, ["score", str(tmp_path / "x.csv"), "-o", str(tmp_path / "y.csv")])
    assert pd.read_csv(tmp_path / "y.csv").score.to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("fault", ["absent", "repeated", "shuffled", "years", "summer", "random"])
def test_a_poor_clock_neither_crashes_nor_floods(rng, fault):
    X = shop(rng, 20)
    t = 1.7e9 + 300.0 * np.arange(len(X))
    some = rng.random(len(X)) < 0.02
    t = {
        "absent": np.where(some, np.nan, t),
        "repeated": t // 900 * 900,
        "shuffled": t + rng.normal(0, 600, len(X)),
        "years": np.where(some, t * rng.choice([0, 2, 1e9], len(X)), t),
        "summer": t + 3600 * (np.arange(len(X)) > 12 * DAY),
        "random": rng.uniform(0, 2e9, len(X)),
    }[fault]
    got = DPCDetector().process_many(X, times=t)
    assert ((got.score >= 0) & (got.score <= 1)).all()
    assert got.is_anomaly.mean() < 0.05


def test_a_bad_time_is_named():
    with pytest.raises(TypeError, match="time"):
        DPCDetector().learn_one({"a": 1.0}, "noon")
    with pytest.raises(ValueError, match="times"):
        DPCDetector().process_many(np.eye(3), times=[datetime(2025, 1, 1)])


def test_a_change_across_an_outage_is_not_one_step(rng):
    X = dated(pump(rng, 30_000, 0.999), "1s")
    X = X[np.arange(30_000) % 3000 < 600]
    assert run(X).is_anomaly[np.arange(600, 6000, 600)].sum() <= 1


@pytest.mark.parametrize(
    ("has_times", "seasons", "told"),
    [
        (True, "auto", "a daily season"),
        (True, [timedelta(days=1)], "a daily season"),
        (False, "auto", "a cycle of 28[3-9] rows"),
        (False, [DAY], "a cycle of 288 rows"),
    ],
)
@pytest.mark.parametrize("columns", [["visits"], ["visits", "tills"]])
def test_a_peak_that_never_comes(rng, has_times, seasons, told, columns, caplog):
    caplog.set_level(logging.INFO)
    X = shop(rng, 20, closed=[18])[columns]
    X = dated(X, "5min") if has_times else X
    got, noon = run(X, seasons=seasons), slice(18 * DAY + 120, 18 * DAY + 170)
    assert len(re.findall(told, caplog.text)) == 1
    assert (got.reason[noon] == "season").mean() > 0.9
    assert got.expected[noon, 0].min() > 2000
    assert got.is_anomaly[8 * DAY : 18 * DAY].mean() < 0.01
    assert "season" not in run(X, seasons=None).reason


@pytest.mark.parametrize("period", [2, 3, 4, 5, 7, 12, 50])
def test_a_short_cycle_is_found_as_itself_or_a_multiple(rng, period):
    X = np.resize(rng.permutation(period), 512)[:, None] + 0.01 * rng.normal(size=(512, 1))
    turns = History.blank(1).extended(X).period() / period
    assert turns == pytest.approx(round(turns), abs=0.02) and turns >= 0.98


def test_a_job_on_schedule_is_normal_only_then(rng):
    starts = [day * DAY + 72 + rng.integers(-2, 2) for day in range(2, 11)]
    got = run(with_job(rng, [*starts, 11 * DAY + 200], 12))
    assert got.is_anomaly[starts[:3]].all()
    assert not any(got.is_anomaly[start : start + 30].any() for start in starts[4:])
    assert got.is_anomaly[11 * DAY + 200]
    assert not got.is_anomaly[11 * DAY + 72 : 11 * DAY + 100].any()  # nor is its absence an alarm


def test_a_fault_that_merely_recurs_stays_a_fault(rng):
    starts = [500, 930, 1700, 1980, 3010, 3555, 4900]
    assert run(with_job(rng, starts, 18)).is_anomaly[starts].all()


def test_holds_that_follow_each_other_closely_run_out_as_one(rng):
    X = pump(rng, 6000, 0.5)
    X.loc[(X.index > 1000) & (X.index % 400 < 350), "current"] += 2
    got = run(X, seasons=None)
    assert got.is_anomaly[1001:1900].mean() > 0.8
    assert "rebaselined" in got.status[1900:3000]


def test_bursts_of_every_size_raise_the_line_and_faults_that_stand_apart_do_not(rng):
    X, at = pump(rng, 12_000), 400 + np.cumsum(rng.integers(30, 150, 120))
    habit, faults = X.copy(), X.copy()
    habit.loc[at, "current"] += 0.3 * 10 ** rng.uniform(0, 1.5, len(at))
    faults.loc[at, "current"] += 10
    assert run(habit).is_anomaly[at[at > 6000]].mean() < 0.3
    assert run(faults).is_anomaly[at].all()


def test_readings_that_are_each_usual_and_never_met_are_novel(rng):
    turn = np.cumsum(rng.uniform(0, 0.2, 5000))
    radius = np.interp(np.arange(5000), [4000, 4100], [1, 0.1])
    X = radius[:, None] * np.c_[np.cos(turn), np.sin(turn)] + 0.03 * rng.normal(size=(5000, 2))
    got = run(X, seasons=None, false_alarm_rate=0.01, checks=["novel"])
    assert got.is_anomaly[1000:4000].mean() < 0.02
    assert (got.reason[4100:4150] == "novel").mean() > 0.8


def test_a_frames_column_of_datetimes_is_its_time(rng):
    X = dated(shop(rng, 6), "5min")
    assert_array_equal(run(X.reset_index()).score, run(X).score)
    row = {"visits": 1.0, "when": datetime(2025, 1, 1)}
    assert "residual_when" not in DPCTransformer(residuals=True).transform_one(row)


def test_a_fault_that_recurs_several_times_a_day_finds_no_schedule_by_chance(rng):
    starts = 600 + np.cumsum(30 + rng.exponential(100, 40)).astype(int)
    X = with_job(rng, starts, starts[-1] // DAY + 2)
    excused = run(X, seasons=None).is_anomaly[starts] & ~run(X).is_anomaly[starts]
    assert excused.sum() <= 2


def second_product(rng, stretches, n):
    X = pump(rng, n, 0.8)
    for start, stop in stretches:
        X.iloc[start:stop] += [600, 15, -2, 0]
    return X


@pytest.mark.parametrize("how", ["learn_normal", "accept when open", "accept when over", "outlast"])
def test_a_known_state_is_calm_and_a_fault_in_it_is_caught(rng, how):
    stretches = [(1000, 4000), (4400, 6000)] if how == "outlast" else [(1000, 1400), (4000, 4400)]
    X, detector = second_product(rng, stretches, 6000), DPCDetector()
    X.loc[4300, "head"] += 0.4
    cut = 1300 if how == "accept when open" else 2000
    seen = (detector.learn_normal if how == "learn_normal" else detector.process_many)(X[:cut])
    if how.startswith("accept"):
        detector.accept(seen.incident[1200])
    detector.process_many(X[cut:3900])
    got = detector.process_many(X[3900:4600])
    assert got.is_anomaly.sum() < 15
    assert "warming_up" not in got.status
    assert got.is_anomaly[400] and blamed(got, [400]) == "head"


def test_an_unknown_state_alarms_each_time_and_rebaseline_forgets(rng):
    X = second_product(rng, [(1000, 1400), (4000, 4400)], 4400)
    assert run(X).is_anomaly[4000:].mean() > 0.9
    detector = DPCDetector()
    detector.learn_normal(X[:2000])
    detector.rebaseline()
    assert detector.process_many(X[2000:]).is_anomaly[2000:].mean() > 0.9


def test_a_stream_of_fifty_channels_stays_under_two_megabytes():
    rng, detector, sizes = np.random.default_rng(0), DPCDetector(), []
    t = np.arange(40 * DAY)
    X = np.sin(2 * np.pi * t / DAY)[:, None] * rng.normal(size=50) + 0.1 * rng.normal(
        size=(len(t), 50)
    )
    X += 20 * (wander(rng, len(t), 0.99)[:, None] > 2) * (t[:, None] // 700 % 50 == np.arange(50))
    X[8000:, 0] += 30
    for part in np.array_split(t, 60):
        detector.process_many(X[part], times=1.7e9 + 300 * part)
        sizes.append(len(pickle.dumps(detector)))
    assert max(sizes) < 2_000_000
