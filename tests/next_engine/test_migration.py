"""A detector's state of formats 1 to 3 opens, as judged by what it then does."""

from pathlib import Path

import numpy as np
import pytest

from streamdpc._archive import unpack
from streamdpc.next_engine.checks import SEASON
from streamdpc.next_engine.feed import ALARMS, Feed
from tests.next_engine.driving import process, reopened
from tests.test_old_state import SAVED_AT, feed, seasoned_feed

DATA = Path(__file__).parents[1] / "data"


def opened(version, name):
    return Feed.from_bytes((DATA / f"format-{version}" / name).read_bytes())[0]


def carry_on(version, X, times):
    return opened(version, "seasoned").process(X[1010:], range(4), times[1010:], ALARMS, False)[0]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_open_fault_goes_on_alarming_and_then_all_is_normal(version):
    """The fault has ten rows left. The slow means take thirty more to forget it."""
    X = np.array([list(x.values()) for x in feed()])[SAVED_AT:]
    scores = process(opened(version, "detector"), X, "abc")[0]["score"]
    assert (scores[:10] > 0.5).all()
    assert ((scores[40:] > 0) & (scores[40:] < 0.5)).all()
    again = process(reopened(opened(version, "detector")), X, "abc")[0]["score"]
    assert np.array_equal(again, scores)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_rows_that_were_normal_stay_normal(version):
    values, _, is_in_fault = opened(version, "detector").view().window()
    assert len(values) == 100
    assert not is_in_fault[:75].any()
    assert is_in_fault[-15:].all()


@pytest.mark.parametrize("version", [2, 3])
def test_a_seasoned_stream_keeps_its_season_and_its_fault(version):
    values, _ = unpack("detector", (DATA / f"format-{version}" / "seasoned").read_bytes())
    assert opened(version, "seasoned").engine.profile.period == values["seasonality"]["in_use"] > 0
    assert (carry_on(version, *seasoned_feed())["score"][:30] > 0.5).all()


@pytest.mark.parametrize("version", [2, 3])
def test_a_seasoned_stream_keeps_its_accepted_state_and_knows_no_other(version):
    (X, times), flagged = seasoned_feed(), []
    X[990:1040, 2] += 8
    for channels in ([0, 1], [1, 2]):
        later = X.copy()
        later[1052:, channels] += 15  # at the hour at which the accepted state began
        notes = carry_on(version, later, times)[52:]
        flagged.append((notes["score"] > 0.5, notes["reason"] != SEASON))
    assert np.logical_and(*flagged[0]).mean() < 0.25
    assert flagged[1][0].all()
    assert flagged[1][1].any()
