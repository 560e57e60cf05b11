import json

import pytest

from streamdpc import DPCDetector
from streamdpc_connectors import Layout
from streamdpc_connectors.kafka.partition import Partition, Recipe
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.rows import RowReader
from streamdpc_connectors.streams.saved import Saved
from tests import synthetic
from tests.connectors.kafka.rig import SMALL, feeds


def partition(max_streams=10, idle=60, settings=SMALL, **layout):
    recipe = Recipe(DPCDetector(**settings), Layout(**layout), max_streams, idle)
    return Partition(0, 0, recipe, RowReader(recipe.layout))


def take(target, key, row, ms=0):
    return target.take(key and key.encode(), json.dumps(row).encode(), ms)


def test_streams_are_evicted_by_count_and_by_idle_time(caplog):
    target = partition(max_streams=3)
    for key, ms in (("a", 0), ("b", 0), ("c", 0), ("a", 1), ("d", 2), ("d", 10**12), ("d", 3)):
        take(target, key, {"x": 1}, ms)
    assert list(target.streams) == ["c", "a", "d"]  # one wild timestamp evicted nothing
    for ms in (60_001, 60_001):
        take(target, "d", {"x": 1}, ms)
    assert list(target.streams) == ["a", "d"]
    assert "'b': the partition is at its limit" in caplog.text
    assert "'c': it has been idle" in caplog.text


def test_a_restored_partition_carries_on_exactly():
    whole, restored = (partition(max_streams=2, key_field="site.id") for _ in range(2))
    for i, row in enumerate(feeds(1, 500)["pump-0"]):
        row = {"site": {"id": i % 2 if i % 200 else 7}, "seq": i, "sensors": row}
        if i % 7 == 0:
            saved = Saved(restored.to_bytes())
            restored = Partition.from_saved(saved, 0, restored.recipe, restored.reader)
        assert take(restored, "ignored", row, i) == take(whole, "ignored", row, i)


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
