"""The detector's contract."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamdpc import DPCDetector
from tests import synthetic
from tests.synthetic import rows, scores, verdicts

SETTINGS = [
    {},
    {"robust": False, "adapt_after": 250},
    {"window_size": 60, "warmup": 30, "refit_every": 7, "adapt_after": 100},
    {"n_components": 0, "adapt_after": 0},
    {"n_components": "auto", "n_lags": "auto", "adapt_after": 300},
    {"differencing": "diff"},
    {"kinds": {0: "angle", 2: "price", 3: "total"}, "min_change": {1: 0.5}},
]


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("seed", range(2))
def test_blocks_give_the_row_loops_verdicts_however_they_are_cut(settings, seed):
    X = synthetic.eventful(seed)
    X[1000:, 1] = np.nan
    loop = verdicts(DPCDetector(**settings), rows(X))
    detector = DPCDetector(**settings)
    cuts = np.sort(np.random.default_rng(seed).integers(0, len(X), 12 * seed))
    parts = [detector.process_many(part) for part in np.split(X, cuts)]
    for name in ("score", "is_anomaly", "reconstruction_error", "status", "reason"):
        got = np.concatenate([getattr(part, name) for part in parts])
        assert_array_equal(got, [getattr(verdict, name) for verdict in loop])
    expected = [[v.contributions.get(j, 0) * v.is_anomaly for j in range(5)] for v in loop]
    assert_allclose(np.concatenate([part.contributions for part in parts]), expected, atol=1e-12)
    due = [[v.expected.get(j, np.nan) if v.is_anomaly else np.nan for j in range(5)] for v in loop]
    assert_array_equal(np.concatenate([part.expected for part in parts]), due)


@pytest.mark.parametrize("cut", [100, 301, 455, 640, 1000])
def test_later_rows_never_change_an_earlier_score(cut):
    X = synthetic.eventful()
    changed = X.copy()
    changed[cut:] = 100 * np.random.default_rng(cut).normal(size=X[cut:].shape)
    before, after = (DPCDetector().process_many(data).score for data in (X, changed))
    assert_array_equal(before[:cut], after[:cut])
    assert (before[cut:] != after[cut:]).any()


def test_scoring_changes_nothing():
    feed = rows(synthetic.eventful())
    detector, got = DPCDetector(), []
    for i, x in enumerate(feed):
        state = pickle.dumps(detector) if i % 100 == 0 else None
        got.append(detector.score_one(x))
        detector.predict_one({0: 1e6, "stranger": 1.0})
        detector.explain_one(feed[0])
        assert state is None or state == pickle.dumps(detector)
        detector.learn_one(x)
    assert got == scores(DPCDetector(), feed)


def test_a_row_changed_in_place_is_judged_afresh():
    X = synthetic.panel(0, 401, 4)
    detector = DPCDetector()
    detector.process_many(X[:400])
    x = rows(X)[400]
    assert not detector.predict_one(x)
    x[1] += 50
    assert detector.predict_one(x)


def test_warm_up_then_whole_verdicts():
    feed = rows(synthetic.panel(0, 400, 4), "abcd")
    got = verdicts(DPCDetector(), feed)
    assert {(v.score, v.status, v.is_anomaly) for v in got[:300]} == {(0.0, "warming_up", False)}
    for x, v in zip(feed[300:], got[300:], strict=True):
        assert 0 < v.score < 1
        assert sum(v.contributions.values()) == pytest.approx(1)
        squares = sum((x[key] - v.reconstruction[key]) ** 2 for key in x)
        assert v.reconstruction_error == pytest.approx(squares)
    assert np.mean([v.reconstruction_error for v in got[300:]]) < 4 * 2 * synthetic.NOISE**2


def test_large_errors_keep_their_order():
    X = synthetic.panel(0, 500, 4)
    detector = DPCDetector()
    detector.process_many(X)
    got = [detector.score_one(rows(X)[-1] | {2: 10.0**power}) for power in range(1, 60, 2)]
    assert (np.diff(got) > 0).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"window_size": 3},
        {"window_size": 100.5},
        {"n_components": -1},
        {"n_lags": "many"},
        {"n_lags": 20, "warmup": 20},
        {"robust": "yes"},
        {"refit_every": 0},
        {"warmup": None},
        {"false_alarm_rate": 0},
        {"false_alarm_rate": float("nan")},
        {"adapt_after": -1},
        {"differencing": "pct"},
        {"checks": []},
        {"seasons": ["soon"]},
        {"seasons": [1]},
        {"kinds": {"a": "speed"}},
        {"kinds": "total"},
        {"min_change": {"a": -1}},
        {"checks": ["spike", "smell"]},
    ],
)
def test_a_bad_argument_is_named(settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        DPCDetector(**settings)


@pytest.mark.parametrize("differencing", [None, "log"])
@pytest.mark.parametrize("value", ["3.1", "", [1.0], 1j, b"1"])
def test_a_bad_row_is_named_and_changes_nothing(value, differencing):
    feed = rows(100 + synthetic.panel(0, 350, 3), "abc")
    detector = DPCDetector(differencing=differencing)
    scores(detector, feed)
    before = pickle.dumps(detector)
    for method in (detector.learn_one, detector.score_one):
        for key in ("b", "new"):
            with pytest.raises(TypeError, match=f"'{key}'"):
                method({"early": 1.0} | feed[0] | {key: value})
    with pytest.raises(TypeError, match="row 1: channel 'b'"):
        detector.process_many(pd.DataFrame([feed[0], feed[1] | {"b": value}], dtype=object))
    assert pickle.dumps(detector) == before


def test_any_kind_of_number_or_gap_is_read():
    detector = DPCDetector()
    detector.process_many(synthetic.panel(0, 400, 3))
    ones = (1.0, 1, True, np.True_, np.float32(1), np.int8(1), Decimal(1))
    assert len({detector.score_one({0: one, 1: 0.5, 2: 0.0}) for one in ones}) == 1
    gaps = [{0: gap, 1: 0.5, 2: 0.0} for gap in (None, np.nan, pd.NA)] + [{1: 0.5, 2: 0.0}]
    assert len({detector.score_one(x) for x in gaps}) == 1


def test_frames_and_dicts_share_channels():
    frame = pd.DataFrame(synthetic.panel(0, 500, 3), columns=["z", "a", "m"])
    detector = DPCDetector()
    detector.process_many(frame[:350])
    got = list(detector.process_many(frame[350:400][["m", "z", "a"]]).score)
    got += scores(detector, frame[400:].to_dict("records"))
    assert got == scores(DPCDetector(), frame.to_dict("records"))[350:]


def test_differencing_scores_the_changes():
    changes = 0.01 * synthetic.panel(0, 600, 4)
    levels = changes.cumsum(axis=0)
    changes[0] = np.nan
    expected = DPCDetector().process_many(changes).score
    assert_allclose(
        DPCDetector(differencing="diff").process_many(levels).score, expected, atol=1e-6
    )
    assert_allclose(scores(DPCDetector(differencing="diff"), rows(levels)), expected, atol=1e-6)


def test_an_alarm_names_its_check_and_checks_can_be_left_out():
    X = synthetic.panel(0, 2000, 6)
    X[900, 1] += 20
    X[1200:1300, 2] += 1.5
    X[1600:1700] += np.random.default_rng(1).normal(0, 0.4, (100, 6))
    got = DPCDetector().process_many(X)
    assert list(got.reason[[899, 900, 1290]]) == [None, "spike", "shift"]
    assert "noise" in got.reason[1600:1700]
    assert_array_equal(got.reason.astype(bool), got.is_anomaly)
    fewer = DPCDetector(checks=["spike"]).process_many(X)
    assert set(fewer.reason) == {None, "spike"}
    assert fewer.is_anomaly[900] and not fewer.is_anomaly[1290]
