"""Incidents, backtests, and settings that change on the way."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from streamdpc import DPCDetector, backtest
from tests.situations import dated, pump, run


@pytest.fixture(scope="module")
def feed():
    X = dated(pump(np.random.default_rng(1), 3000), "1min")
    X.iloc[[1000, 1020, 1041], 0] += 400
    X.iloc[2000:2100, 1] -= 3
    X.iloc[2950:, 2] = np.nan
    return X


def test_alarms_up_to_the_gap_apart_are_one_incident(feed):
    assert len(set(run(feed).incident[[1000, 1020, 1041]])) == 1
    got = run(feed, incident_gap=20)
    assert got.incident[1000] == got.incident[1020] != got.incident[1041]
    assert got.incident[1010] is None
    assert len(set(run(feed, incident_gap=21).incident[[1000, 1020, 1041]])) == 1
    alarms = np.flatnonzero(got.is_anomaly)
    groups = np.split(alarms, np.flatnonzero(np.diff(alarms) > 20) + 1)
    assert [(i.first_row, i.rows, i.peak) for i in got.incidents] == [
        (rows[0], rows[-1] - rows[0] + 1, got.score[rows].max()) for rows in groups
    ]


def test_an_incident_says_what_happened(feed):
    got = run(feed)
    lasting, last = max(got.incidents, key=lambda i: i.weight), got.incidents[-1]
    top = lasting.channels[0]
    assert (lasting.start, lasting.state) == (feed.index[2000].isoformat(), "closed")
    assert (lasting.reason, top["name"]) == ("shift", "current")
    assert top["observed"] - top["expected"] == pytest.approx(-3, abs=0.6)
    assert str(lasting).startswith("current read ") and lasting.seconds == 60 * (lasting.rows - 1)
    assert str(lasting).endswith(f", for {lasting.rows - 1} min")
    assert (last.state, last.reason) == ("open", "silent")
    assert str(last).startswith("head had no usable reading")
    frame = got.to_frame()
    assert frame.index.equals(feed.index) and frame.top_channel.iloc[2050] == "current"


def test_rows_blocks_and_saved_state_give_the_same_incidents(feed, tmp_path):
    whole, detector, ids = run(feed), DPCDetector(), []
    for i, (t, x) in enumerate(zip(feed.index[:2060], feed.to_dict("records"), strict=False)):
        if i == 1010:
            detector = pickle.loads(pickle.dumps(detector))
        ids.append(detector.explain_one(dict(reversed(x.items())), t).incident)
        detector.learn_one(x, t)
    detector.save(tmp_path / "state")
    rest = DPCDetector.load(tmp_path / "state").process_many(feed[2060:])
    assert [*ids, *rest.incident] == list(whole.incident)
    assert rest.incidents == whole.incidents[-len(rest.incidents) :]
    assert not set(run(feed + 1).incident) & set(whole.incident) - {None}


def test_a_backtest(feed):
    labels = np.zeros(len(feed))
    labels[1995:2100] = labels[2500:2520] = 1
    got = run(feed)
    result = backtest(got, labels, {0.05: run(feed, false_alarm_rate=0.05)})
    caught, missed = result.known
    assert (caught.delay_rows, caught.delay, caught.channel) == (5, 300, "current")
    assert (missed.caught, result.caught, result.missed) == (False, 1, 1)
    assert result.false_incidents == len(got.incidents) - 1
    assert result.false_per_day == pytest.approx(result.false_incidents / (2699 / 1440))
    assert result.other_rates[0.05].false_incidents > result.false_incidents
    assert backtest(got, [feed.index[[1995, 2099]], feed.index[[2500, 2519]]]).known == result.known
    assert backtest(got, [(got.incidents[0].start, got.incidents[0].end)]).caught == 1
    with pytest.raises(ValueError, match="3000 rows"):
        backtest(got, labels[1:])


def test_a_backtest_says_if_an_incident_was_already_under_way(feed):
    new, old = backtest(run(feed), [feed.index[[1995, 2020]], feed.index[[2050, 2060]]]).known
    assert (new.was_under_way, old.was_under_way) == (False, True)
    assert str(old).endswith("caught at once (by an earlier incident), on current")


def test_a_backtest_leads_with_the_call_outs(feed):
    got = run(feed, false_alarm_rate=0.01)
    minor = next(i for i in got.incidents if i.severity == "minor")
    major = next(i for i in got.incidents if i.start == feed.index[2000].isoformat())
    result = backtest(got, [(minor.start, minor.end), feed.index[[1995, 2099]]])
    assert (result.caught, result.major.caught, result.major.missed) == (2, 1, 1)
    called = feed.index[1995 + result.major.known[1].delay_rows]
    assert called.isoformat() == major.raised
    assert result.major.false_incidents == sum(i.severity == "major" for i in got.incidents) - 1
    first, second, quiet, loud = str(result).splitlines()
    assert first.startswith("backtest: major incidents caught 1 of 2")
    assert second.startswith("  all incidents caught 2 of 2")
    assert quiet.endswith("; only minor") and "on current; major after " in loud


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("false_alarm_rate", 0.05),
        ("adapt_after", 30),
        ("min_change", {"current": 10}),
        ("checks", ["spike"]),
    ],
)
def test_a_setting_changes_with_the_state_kept(feed, name, value, tmp_path):
    detector, kept = DPCDetector(), run(feed)
    detector.process_many(feed[:1900])
    with pytest.raises((TypeError, ValueError)):
        setattr(detector, name, -1)
    setattr(detector, name, value)
    detector.save(tmp_path / "state")
    got = detector.process_many(feed[1900:2900])
    assert "warming_up" not in got.status
    if name == "false_alarm_rate":
        assert got.is_anomaly[300:].mean() > 0.015
    else:
        assert got.is_anomaly[150:200].mean() < 0.3 < kept.is_anomaly[2050:2100].mean()
    assert_array_equal(
        DPCDetector.load(tmp_path / "state").process_many(feed[1900:2900]).score, got.score
    )


def test_a_row_that_nothing_can_judge_is_warming_up_until_silent_alarms(feed):
    detector = DPCDetector()
    detector.process_many(feed[:900])
    got = detector.process_many(pd.DataFrame({"other": np.arange(40.0) % 7}))
    assert (got.status[0], got.score[0], got.reason[-1]) == ("warming_up", 0, "silent")
