import json
import random

import pytest

from streamdpc import DPCDetector, StateError
from streamdpc_connectors import Layout
from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.streams import roster
from streamdpc_connectors.streams.errors import BadRecord
from tests import synthetic
from tests.connectors.kafka.rig import SMALL, feeds, job_for, parts_of, reopened

NOW, DAY = 1_700_000_000_000, 86_400_000


def partition(max_streams=10, idle=60, settings=SMALL, **layout):
    job = job_for(settings, Layout(**layout), max_streams=max_streams, idle_timeout=idle)
    return Partition(0, 0, job)


def take(target, key, row, ms=0):
    return target.take(key and key.encode(), json.dumps(row).encode(), ms)


def evicted(target):
    return [key for key, _ in target.news.evictions]


def test_an_idle_stream_is_evicted_and_its_incident_is_closed():
    target, feed = partition(), feeds(1, 200)["pump-0"]
    for row in feed[:110]:
        take(target, "gone", row, NOW)
    for second in range(61):
        take(target, "live", {"x": 1}, NOW + 1000 * second)
    events = [(event["state"], event["severity"]) for event in target.news.incidents]
    assert events == [("open", "minor"), ("open", "major")]
    take(target, "live", {"x": 1}, NOW + 61_000)
    assert target.news.evictions == [("gone", "it has been idle for over 60 s")]
    assert [event["state"] for event in target.news.incidents] == ["open", "open", "closed"]
    assert list(target.streams) == ["live"]


@pytest.mark.parametrize(
    "clock",
    [
        lambda t: NOW + 1000 * t + 30 * DAY,
        lambda t: NOW + 1000 * t + 30 * DAY * (t in (50, 51)),
        lambda t: NOW + 1000 * t + 30 * DAY * (t % 2),
        lambda t: 1000 * t,
        lambda t: 1000 * t + NOW * (t > 40),
        lambda t: NOW + DAY * t,
        lambda t: 0,
        lambda t: -1,
    ],
    ids=["ahead", "twice ahead", "flapping", "1970", "set late", "racing", "stopped", "none"],
)
def test_a_wrong_clock_harms_no_stream(clock):
    target = partition(max_streams=30, idle="7d")
    for t, row in enumerate(feeds(1, 100)["pump-0"]):
        statuses = [take(target, key, row, clock(t))[0]["status"] for key in ("odd", "odder")]
        statuses += [take(target, f"k{k}", row, NOW + 1000 * t)[0]["status"] for k in range(5)]
    assert not evicted(target) and len(set(statuses)) == 1 and statuses[0] != "warming_up"


def test_devices_that_upload_a_day_at_a_time_do_not_hurry_the_clock():
    target = partition(max_streams=30, idle="2d")
    take(target, "gone", {"x": 1}, NOW)
    for day in range(3):
        assert not evicted(target)
        for k in range(8):
            for hour in range(24):
                take(target, f"k{k}", {"x": 1}, NOW + day * DAY + hour * DAY // 24)
    assert evicted(target) == ["gone"]


def test_past_the_limit_the_streams_in_place_warm_up_and_stay():
    target, feed = partition(max_streams=3), feeds(1, 150)["pump-0"]
    got = {key: [] for key in "abcde"}
    for t, row in enumerate(feed):
        for key in (*got, f"once-{t}"):
            (record,) = take(target, key, row)
            got.get(key, []).append(record["score"])
    assert got["a"] == got["b"] == got["c"] == synthetic.scores(DPCDetector(**SMALL), feed)
    assert got["d"] == got["e"] == [0.0] * 150 and record["status"] == "warming_up"
    assert not evicted(target) and target.news.refused_rows == 3 * 150


def test_a_newcomer_takes_the_place_of_one_that_has_gone_and_the_young_go_first():
    target, feed = partition(max_streams=2), feeds(1, 100)["pump-0"]
    for key, rows in (("warm", 100), ("young", 5), ("new", 5)):
        for row in feed[:rows]:
            take(target, key, row)
    assert not evicted(target)
    take(target, "new", feed[5])
    assert evicted(target) == ["young"]
    for t, row in enumerate(feed):
        take(target, "newer", row)
        take(target, "new", row)
        assert ("warm" in target.streams) == (t < SMALL["warmup"])
    assert set(target.streams) == {"new", "newer"}


def test_the_default_limit_is_a_budget_of_bytes(monkeypatch):
    monkeypatch.setattr(roster, "BUDGET_BYTES", 4 * roster.grown_bytes(2, SMALL["window_size"]))
    target = partition(max_streams=None)
    for key in "abcde":
        take(target, key, {"x": 1, "y": 2})
    assert list(target.streams) == list("abcd")
    take(target, "d", {f"c{j}": 1 for j in range(10)})
    assert list(target.streams) == list("bcd")


def test_a_snapshot_is_of_its_own_offset_and_carries_on_exactly():
    """Rows go on arriving, and streams are evicted, while each snapshot is being written."""
    rng, whole = random.Random(0), partition(max_streams=3, idle=20, key_field="site.id")
    messages = [
        (
            {"site": {"id": rng.choice([0, 0, 1, i // 100, 9 + i])}, "seq": i, "sensors": row},
            200 * i,
        )
        for i, row in enumerate(feeds(1, 900)["pump-0"])
    ]
    twin = Partition(0, 0, whole.job)
    for start in range(0, 900, 45):
        snapshot = whole.begin_snapshot()
        expected = [take(whole, "ignored", *message) for message in messages[start : start + 45]]
        twin = reopened(parts_of(snapshot), twin.job)
        assert [take(twin, "k", *message) for message in messages[start : start + 45]] == expected
    assert len(evicted(whole)) > 5 and whole.news.refused_rows and whole.news.incidents


@pytest.mark.parametrize("damage", [lambda b: b[:-1], lambda b: b[:900] + b"?" * 9 + b[909:]])
def test_a_damaged_snapshot_is_refused(damage):
    target = partition()
    for row in feeds(1, 70)["pump-0"]:
        take(target, "k", row)
    head, *body = parts_of(target.begin_snapshot())
    with pytest.raises(StateError):
        reopened([head, damage(b"".join(body))], target.job)


def test_counters_and_epoch_times_are_never_channels():
    feed, target = feeds(1, 200)["pump-0"], partition()
    got = [
        take(target, None, x | {"n": 50 + i, "at": 1.7e12 + 37 * i})[0]["score"]
        for i, x in enumerate(feed)
    ]
    assert got == synthetic.scores(DPCDetector(**SMALL), feed)


@pytest.mark.parametrize(
    ("row", "time"),
    [
        ({"ts": 5, "x": 1}, 5),
        ({"date": "2024-03-01", "time": "10:00", "x": 1}, "2024-03-01 10:00"),
        ({"x": "1.5"}, "1970-01-01T00:00:01.500Z"),
    ],
)
def test_a_records_time(row, time):
    assert take(partition(), None, row, 1500)[0]["time"] == time


@pytest.mark.parametrize(
    ("arguments", "row", "reason"),
    [
        ({"key_field": "id"}, {"x": 1}, "no 'id'"),
        ({"name_field": "s", "interval": 1}, {"s": "a", "value": 1, "time": "soon"}, "not a time"),
        ({"interval": 1}, {"x": 1, "time": "01/02/2024"}, "--day-first"),
        ({}, {"streamdpc": "halt"}, "control"),
        ({}, {"a.b": 1, "a": {"b": 2}}, "flatten"),
        ({}, {"\ud800": 1}, "not valid JSON"),
        ({}, {"x" * 5000: [1] * 1000}, "name is longer"),
        ({"interval": 1}, {"x": 1, "time": float("nan")}, "not a time"),
        ({}, {"x": list(range(3000))}, "limit of 2000"),
    ],
)
def test_a_bad_record_names_its_cause_and_leaves_no_stream(arguments, row, reason):
    target = partition(**arguments)
    with pytest.raises(BadRecord, match=reason):
        take(target, "k", row)
    assert not target.streams


def test_a_price_of_zero_is_a_missing_cell(caplog):
    scores = []
    for bad in (0, None):
        target = partition(settings={"differencing": "log", "warmup": 30})
        rows = [
            {"x": bad if t in (50, 60) else 10 + t * 7 % 5, "y": 9 + t * 3 % 7} for t in range(80)
        ]
        scores.append([take(target, "k", row)[0]["score"] for row in rows])
    assert scores[0] == scores[1] and any(scores[0])
    assert caplog.text.count("price of zero") == 1


def test_a_messages_timestamp_is_the_detectors_time_only_if_asked():
    def scores(times, **arguments):
        target = partition(settings={"warmup": 30}, **arguments)
        rows = [{"x": t * 7 % 5 + 9 * (t >= 60), "y": t * 3 % 7} for t in range(80)]
        return [take(target, "k", *pair)[0]["score"] for pair in zip(rows, times, strict=True)]

    even = [1_700_000_000_000 + 1000 * t for t in range(80)]
    outage = [ms + 10**7 * (t >= 60) for t, ms in enumerate(even)]
    assert scores(outage) == scores(even)
    assert scores(outage, message_time=True) != scores(even, message_time=True)


def test_a_rebaseline_for_no_stream_is_logged(caplog):
    with caplog.at_level("INFO", "streamdpc"):
        assert take(partition(), "typo", {"streamdpc": "rebaseline"}) == []
    assert "no stream 'typo'" in caplog.text
