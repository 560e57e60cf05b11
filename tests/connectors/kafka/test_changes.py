"""What may change between one run of a worker and the next, and what it costs."""

import pytest
from kafka import TopicPartition

from examples.local_broker import create_topics
from streamdpc import DPCDetector
from streamdpc_connectors.kafka import WorkerError
from streamdpc_connectors.kafka.checkpoints import _newest
from tests import synthetic
from tests.connectors.kafka.rig import SMALL, feeds, wait_for
from tests.connectors.kafka.test_recovery import STATIC


def score(rig, data, start, stop, **arguments):
    rig.send_feeds(data, start, stop)
    with rig.running(**arguments):
        return rig.records(len(data) * stop)


def refusal(rig, **arguments):
    with pytest.raises(WorkerError) as caught, rig.running(**arguments) as outcome:
        outcome.result(60)
    return str(caught.value)


def of(key, records, field):
    return [record[field] for record in records if record["key"] == key]


def test_new_settings_take_effect_where_the_output_left_off(make_rig):
    """The first worker is killed, so its rows are replayed, and that under its own settings."""
    rig, data = make_rig(partitions=1), feeds(1, 400)
    new = {"false_alarm_rate": 0.05, "adapt_after": 5, "checks": ["spike", "shift"]}
    rig.send_feeds(data, 0, 240)
    worker = rig.start(STATIC, "--exactly-once")
    rig.records(240)
    worker.kill()
    worker.wait()
    same = {"exactly_once": True, "client_options": {"group_instance_id": "only"}}
    score(rig, data, 240, 300, settings=SMALL | new, max_streams=7, idle_timeout="1h", **same)
    records = score(rig, data, 300, 400, settings=SMALL | new, **same)

    detector, feed = DPCDetector(**SMALL), data["pump-0"]
    expected = synthetic.scores(detector, feed[:240])
    detector.mutate(new)
    assert of("pump-0", records, "score") == expected + synthetic.scores(detector, feed[240:])
    cause = refusal(rig, settings=SMALL | {"n_lags": 3}, **same)
    assert "n_lags was 2 and is now 3. Pass --reset-state" in cause


def test_lost_input_is_skipped_when_asked_and_a_reset_takes_one_partition_or_all(rig, caplog):
    data = feeds(2, 400)
    score(rig, data, 0, 100)
    rig.send_feeds(data, 100, 150)
    with rig.admin() as admin:
        admin.delete_records({TopicPartition(rig.input, 0): 110})
    cause = refusal(rig)
    assert "retention has removed the input before offset 110. Pass --skip-lost-input" in cause
    with rig.running(skip_lost_input=True):
        records = rig.records(290)
    feed = data["pump-0"][:100] + data["pump-0"][110:150]
    assert of("pump-0", records, "score") == synthetic.scores(DPCDetector(**SMALL), feed)
    assert "offsets 100 to 109" in caplog.text

    def warming(start, **arguments):
        rig.send_feeds(data, start, start + 70)
        with rig.running(**arguments):
            records = rig.records(2 * (start + 70) - 10)
        return [of(key, records, "status")[-70:].count("warming_up") for key in data]

    assert warming(150, reset_partition=1) == [0, 60]
    assert warming(220, reset_state=True) == [60, 60]
    assert "no partition 2" in refusal(rig, reset_partition=[2])


def test_the_state_topic_may_grow(make_rig):
    rig, data = make_rig(partitions=3), feeds(3, 200)
    create_topics(rig.address, rig.state, partitions=1)
    score(rig, data, 0, 100)
    for count, start in ((2, 100), (4, 150)):
        with rig.admin() as admin:
            admin.create_partitions({rig.state: count})
        score(rig, data, start, start + 50)
    rig.check(data)


def test_chunks_and_dead_letters_fit_their_topics(make_rig):
    rig, data, limit = make_rig(partitions=1), feeds(1, 300, m=40), 30_000
    letters = f"{rig.output}-dead-letters"
    with rig.admin() as admin:
        small = {"num_partitions": 1, "configs": {"max.message.bytes": str(limit)}}
        admin.create_topics({rig.state: small, letters: small}, wait_for_metadata=True)
    score(rig, data, 0, 200)
    rig.send(b"x" * 100_000, "k" * 50_000)
    score(rig, data, 200, 300)
    rig.check(data)
    for topic in (rig.state, letters):
        sizes = [len(m.key) + len(m.value or b"") for m in wait_for(lambda t=topic: rig.read(t))]
        assert max(sizes) < limit < sum(sizes)


def test_the_newest_whole_checkpoint_is_chosen():
    def chosen(*keys):
        head, body = _newest({f"in/0/{key}": key.encode() for key in keys})
        return [head.decode(), *(part.decode() for part in body)]

    old, new = ["9/a/0/1"], ["10/b-2/0/1", "10/b/0/0", "10/b/1/0"]  # in formats 1 and 2
    assert chosen(*new, *old) == new
    for lost in new:
        assert chosen(*old, *(key for key in new if key != lost)) == old
    assert chosen(*new, "10/a-0/0/1") == ["10/a-0/0/1"]
