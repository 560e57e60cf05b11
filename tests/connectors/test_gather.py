import json
import random

import pytest

from streamdpc_connectors import Layout
from streamdpc_connectors.streams.gather import Gatherer

SECOND = 10**6


def gather(readings, restore=False, **layout):
    layout = Layout(interval="1s", **layout)
    gatherer, rows = Gatherer(layout), []
    for seconds, name, value in readings:
        rows += gatherer.add(round(seconds * SECOND), {name: value})
        if restore:
            state, gatherer = json.dumps(gatherer.state()), Gatherer(layout)
            gatherer.restore(json.loads(state))
    return [row for _, row in rows + gatherer.flush()], gatherer.late


def steady(start, stop):
    return [(t, name, t) for t in range(start, stop) for name in "ab"]


@pytest.mark.parametrize("seed", range(10))
def test_order_within_the_grace_period_changes_nothing(seed):
    rng = random.Random(seed)
    readings = [(rng.uniform(0, 60), rng.choice("abc"), rng.random()) for _ in range(300)]
    plain = {}
    for seconds, name, value in sorted(readings):
        plain.setdefault(int(seconds), {})[name] = value
    readings.sort(key=lambda reading: reading[0] + rng.uniform(0, 3))
    assert gather(readings, seed % 2, grace="3s") == (list(plain.values()), 0)


def test_a_late_reading_is_counted_and_reported(caplog):
    rows, late = gather([*steady(0, 9), (2, "a", -1)])
    assert (rows[2], late) == ({"a": 2, "b": 2}, 1)
    assert "--grace" in caplog.text


@pytest.mark.parametrize("at", [0, 1, 20])
def test_one_reading_from_the_future_makes_none_late(at):
    readings = steady(0, 30)
    readings.insert(at, (10**8, "a", -1))
    assert gather(readings) == ([{"a": t, "b": t} for t in range(30)] + [{"a": -1}], 0)


def test_a_burst_from_the_future_is_got_over():
    rows, late = gather([*steady(1, 30), *steady(10**8, 10**8 + 2), *steady(30, 100)])
    assert late < 20
    assert {"a": 99, "b": 99} in rows


def test_a_sensor_with_a_wrong_clock_cannot_fill_memory():
    rows, late = gather(
        [r for t in range(3000) for r in ((t, "a", 1), (t, "b", 1), (10**8 + t, "c", 1))]
    )
    assert sum("a" in row for row in rows) == 3000
    assert late > 1900


def test_a_real_gap_is_followed():
    assert gather(steady(0, 5) + steady(9000, 9005)) == (
        [{"a": t, "b": t} for t in (*range(5), *range(9000, 9005))],
        0,
    )


def test_a_silent_channel_is_missing_or_carried():
    readings = [(0, "a", 1), (0, "b", 2), (1, "a", 3)]
    assert gather(readings)[0][1] == {"a": 3}
    assert gather(readings, fill="carry")[0][1] == {"a": 3, "b": 2}
