"""Severity, and the operator's word: accept, off_when and directions."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamdpc import DPCDetector
from streamdpc.engine.intake.condition import Condition
from streamdpc.incidents.tracker import Rows, Tracker
from tests.situations import blamed, dated, pump, run


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def majors(verdicts):
    return [incident for incident in verdicts.incidents if incident.severity == "major"]


def test_a_violent_fault_is_major_at_once_and_a_faint_one_when_it_lasts(rng):
    X = pump(rng, 2500)
    X.loc[800, "current"] += 50
    X.loc[1200:1211, "head"] = X.loc[2000:2099, "head"] = np.nan
    got = run(X)
    assert list(got.severity[[800, 1211, 2012, 2099]]) == ["major", "minor", "minor", "major"]
    assert_array_equal(np.not_equal(got.severity, None), got.is_anomaly)
    last = got.incidents[-1]
    assert list(got.severity[last.raised - 1 : last.raised + 1]) == ["minor", "major"]


def test_rows_and_blocks_agree_through_stops_and_a_restart(rng):
    X, settings = pump(rng, 1500), {"off_when": "speed < 5", "directions": {"warmth": "up"}}
    X.iloc[500:600] = X.iloc[900:903] = 0
    X.loc[1100:1199, "head"] = np.nan
    X.loc[1300:1340, "warmth"] -= 9
    whole, detector, verdicts = run(X, **settings), DPCDetector(**settings), []
    for i, x in enumerate(X.to_dict("records")):
        detector = pickle.loads(pickle.dumps(detector)) if i in (550, 1115) else detector
        verdicts.append(detector.explain_one(x))
        detector.learn_one(x)
    for name in ("score", "status", "severity", "incident"):
        assert [getattr(verdict, name) for verdict in verdicts] == list(getattr(whole, name))


def test_accept_takes_the_last_incident_and_no_other(rng):
    X, detector = pump(rng, 4000), DPCDetector()
    X.iloc[1500:1600] = X.iloc[3500:3600] = 0.01 * rng.random((100, 4))
    X.loc[2000:2011, "head"] = X.loc[3000:3011, "head"] = np.nan
    detector.process_many(X[:2050])
    assert detector.accept().reason == "silent"
    got = detector.process_many(X[2050:])
    assert "silent" not in got.reason and got.is_anomaly[1450:1550].all()


def test_an_accepted_offset_may_come_again_and_another_fault_may_not(rng):
    X, detector = dated(pump(rng, 7000), "1min"), DPCDetector()
    X.iloc[np.r_[2000:2200, 5000:5200], 1] += 1
    X.iloc[np.r_[2600:2700, 6000:6100], 2] += 0.2
    offset, other = majors(detector.process_many(X[:3000]))
    assert detector.accept(offset.id) == offset != other
    got = detector.process_many(X[3000:])
    assert got.is_anomaly[2000:2250].sum() < 10 and got.is_anomaly[3000:3100].mean() > 0.9


def test_accept_refuses_what_it_cannot_do(rng):
    X, detector = pump(rng, 1000), DPCDetector()
    with pytest.raises(ValueError, match="no incident to accept"):
        detector.accept()
    X.loc[700:750, "current"] += 3
    detector.process_many(X)
    with pytest.raises(ValueError, match="no incident 'x', or it is too old"):
        detector.accept("x")
    detector.rebaseline()
    with pytest.raises(ValueError, match="before the new baseline"):
        detector.accept()


@pytest.mark.parametrize("has_times", [False, True])
def test_stops_are_no_incidents_and_a_fault_after_one_is(rng, has_times):
    X = pump(rng, 6000)
    for start in range(1000, 6000, 1000):
        X.iloc[start : start + 200] = 0
        X.iloc[start + 200 : start + 220, 3] -= np.linspace(30, 0, 20)  # it warms up again
    X.loc[5400:5450, "current"] += 2
    got = run(dated(X, "1min") if has_times else X, off_when="speed < 5")
    assert not got.score[1000:1200].any() and set(got.status[1000:1200]) == {"normal"}
    assert [incident.first_row for incident in majors(got)] == [5400]


def test_a_condition_is_parsed():
    rows = {"a": np.array([1, 9, 9, np.nan, 1]), "b c": np.array([0, 0, 1, 0, 1.0])}
    assert list(Condition("a<5 and 'b c' == 0 OR a >= 9e0").holds(rows, 5, False)) == [
        1,
        1,
        1,
        1,
        0,
    ]
    for text in ("", "a", "a < b", "a < 5 and", "__import__('os').getcwd()", "a < 5; 1", "a" * 999):
        with pytest.raises(ValueError, match="off_when must compare"):
            DPCDetector(off_when=text)


def test_a_departure_the_other_way_is_no_alarm_and_hides_no_other(rng):
    X = pump(rng, 3000)
    X.loc[1000:1199, "warmth"] -= 6
    X.loc[1500:1599, "warmth"] += 6
    X.loc[2000:2299, "warmth"] -= 6
    X.loc[2100:2199, "current"] += 2
    got = run(X, directions={"warmth": "up"})
    assert got.is_anomaly[1000:1250].sum() < 3 and got.is_anomaly[1500:1600].mean() > 0.9
    assert got.is_anomaly[2100:2200].mean() > 0.8 and blamed(got, slice(2100, 2200)) == "current"


def test_an_incident_shows_its_fault_and_not_the_recovery(rng):
    X = pump(rng, 2000)
    X.loc[800:803, "current"] -= 5
    X.iloc[1200:1260] = np.nan
    X.iloc[1700:1800] = 0.01 * rng.random((100, 4))
    got = run(X)
    dip, outage = (next(i for i in got.incidents if i.id == got.incident[t]) for t in (800, 1250))
    assert dip.channels[0]["observed"] - dip.channels[0]["expected"] == pytest.approx(-5, abs=1)
    assert "and 1 more had no usable reading" in str(outage)
    assert got.expected[1700:1800].min() >= 0


def test_a_return_that_surprises_more_than_the_fault_is_not_shown():
    observed, expected = np.array([[[730.0], [753.0]], [[752.0], [729.0]]])
    columns = np.ones((2, 1)), observed, expected, np.full(2, np.nan), None, *np.zeros((2, 2))
    tracker = Tracker(100)
    tracker.take(Rows(np.full(2, 0.8), ["shift"] * 2, ["redox"], *columns))
    assert str(tracker.current()[0]).startswith("redox read 730, expected 752")
