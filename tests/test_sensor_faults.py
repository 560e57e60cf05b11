"""Creeping, stuck, silent and coarse sensors, and what they should have read."""

import numpy as np
import pandas as pd
import pytest

from streamdpc import DPCDetector
from streamdpc_connectors.cli.sample import write_sample
from tests.situations import NOISE, blamed, pump, run, usual_reason, wander


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.mark.parametrize("phi", [0.5, 0.95, 0.998])
@pytest.mark.parametrize(("length", "reasons"), [(200, {"shift"}), (2000, {"shift", "drift"})])
def test_a_creep_is_caught_under_any_load(rng, phi, length, reasons):
    X = pump(rng, 3300 + length, phi)
    X.loc[3000:, "current"] += 20 * NOISE * np.minimum(np.arange(length + 300) / length, 1)
    got = run(X, checks=["spike", "noise", *reasons])
    assert got.is_anomaly[300:3000].mean() < 0.01
    assert got.is_anomaly[3000:].sum() > 300
    assert blamed(got, slice(3000, None)) == "current"


def test_a_creep_far_slower_than_the_window_is_drift(rng):
    X = pump(rng, 14_000)
    truth = X.current.copy()
    X.loc[4000:, "current"] += np.linspace(0, 20 * NOISE, 10_000)
    got = run(X)
    drifting = got.reason == "drift"
    assert got.is_anomaly[:4000].mean() < 0.01
    assert drifting.sum() > 500
    assert blamed(got, drifting) == "current"
    assert abs((got.expected[:, 1] - truth)[drifting].mean()) < 3 * NOISE


def test_slow_weather_is_quiet(rng):
    weather = wander(rng, 20_000, 0.999)
    rooms = [weather + 0.5 * wander(rng, 20_000, 0.999) for _ in range(4)]
    assert run(np.transpose(rooms) + 0.03 * rng.normal(size=(20_000, 4))).is_anomaly.mean() < 0.005


@pytest.mark.parametrize("phi", [0.0, 0.95])
@pytest.mark.parametrize("fault", ["offset", "noise", "stuck", "silent"])
def test_expected_readings_are_free_of_the_fault(rng, phi, fault):
    X = pump(rng, 2900, phi)
    truth = X.copy()
    X.loc[2000:, "current"] = {
        "offset": X.current + 2,
        "noise": X.current + rng.normal(0, 2, len(X)),
        "stuck": X.current[1999],
        "silent": np.nan,
    }[fault]
    got = run(X)
    errors = (got.expected - truth.to_numpy())[2050:][got.is_anomaly[2050:]] / [30, 1, 0.2, 3]
    assert len(errors) > 600
    assert np.median(np.abs(errors), axis=0)[1:].max() < 2 * NOISE
    assert np.mean(np.abs(errors[:, 1]) < 3 * NOISE) > 0.85


@pytest.mark.parametrize("which", [["rattle"], ["head"], slice(None)])
@pytest.mark.parametrize("reason", ["stuck", "silent"])
def test_stuck_and_silent_sensors_alarm_each_time_and_return_calmly(rng, which, reason):
    X = pump(rng, 5000).assign(rattle=wander(rng, 5000, 0.5))
    for start in (2000, 3600):
        X.loc[start : start + 399, which] = (
            X.loc[start - 1, which].to_numpy() if reason == "stuck" else np.nan
        )
    got = run(X)
    for start in (2000, 3600):
        rows = slice(start, start + 400)
        assert got.is_anomaly[rows].mean() > 0.9
        assert usual_reason(got, rows) == reason
        assert blamed(got, rows) in X.loc[:, which]
        assert got.is_anomaly[start + 410 : start + 1000].mean() < 0.02


@pytest.mark.parametrize("value", [np.nan, 7.0])
@pytest.mark.parametrize("adapt_after", [0, 300])
def test_a_sensor_that_stays_gone_is_accepted(rng, value, adapt_after):
    X = pump(rng, 6000)
    X.loc[2000:, "head"] = value
    got = run(X, adapt_after=adapt_after).is_anomaly
    assert got[2020]
    assert got[3300:].mean() < 0.01


def test_sparse_and_resting_channels_are_neither_silent_nor_stuck(rng):
    X, t = pump(rng, 12_000), np.arange(12_000)
    X["lab"] = X.speed.where(t % 60 == 0)
    X["poll"] = X.current.where(t % 10 == 0)
    X["held"] = X["head"].where(t % 30 == 0).ffill()
    X["valve"] = rng.integers(0, 100, 12_000)[(rng.random(12_000) < 0.004).cumsum()]
    X["sun"] = np.maximum(np.sin(2 * np.pi * t / 288), 0) * (1 + 0.05 * rng.normal(size=12_000))
    assert run(X, checks=["stuck", "silent"]).is_anomaly.sum() == 0


def test_a_night_of_zeros_excuses_no_freeze_by_day(rng):
    t = np.arange(6000)
    X = pump(rng, 6000).assign(
        sun=np.maximum(np.sin(2 * np.pi * t / 288), 0) * rng.normal(1, 0.05, 6000)
    )
    X.loc[5220:5300, "sun"] = X.sun[5219]
    assert (run(X).reason[5240:5300] == "stuck").mean() > 0.9


def test_one_step_of_a_coarse_sensor_is_no_alarm_and_five_are(rng):
    weather = wander(rng, 8000, 0.998)
    rooms = 20.3 + np.arange(3) / 4 + 0.4 * weather[:, None] + 0.02 * rng.normal(size=(8000, 3))
    X = pd.DataFrame(rooms.round(), columns=["a", "b", "c"]).assign(
        wet=weather + rng.normal(size=8000)
    )
    X.loc[7500:7530, "b"] += 5
    got = run(X)
    assert got.is_anomaly[2000:7500].mean() < 0.01
    assert got.is_anomaly[7500] and blamed(got, [7500]) == "b"


@pytest.mark.parametrize("name", ["setting", "current"])
def test_a_departure_under_min_change_is_no_alarm_and_hides_no_other(rng, name):
    X = pump(rng, 2500).assign(setting=500.0)
    X.loc[1000:, name] += 2
    X.loc[1100, "head"] += 1
    X.loc[2200:, name] += 6
    got = run(X, min_change={name: 4})
    assert got.is_anomaly[1100] and blamed(got, [1100]) == "head"
    assert got.is_anomaly[:2200].sum() < 10
    assert got.is_anomaly[2200] and blamed(got, [2200]) == name
    assert DPCDetector().process_many(X).is_anomaly[1000]


def test_a_brief_break_of_a_relation_is_not_learnt_and_so_hides_no_later_creep(tmp_path):
    write_sample(tmp_path / "pump.csv")  # flow leaks for 50 rows, and later the current creeps
    table = pd.read_csv(tmp_path / "pump.csv", index_col="time", parse_dates=True)
    got = DPCDetector().process_many(table.drop(columns="failed")).to_frame()
    assert got.is_anomaly[3500:3600].all()
    assert set(got.top_channel[3500:3600]) == {"current"}
