import copy
import shutil
import sys
from types import SimpleNamespace

import pytest
from quixstreams import Application

from examples.local_broker import create_topics
from streamdpc import DPCDetector, StateError
from streamdpc_connectors import quix
from streamdpc_connectors.quix import journal
from streamdpc_connectors.streams.plan import Plan
from tests import synthetic
from tests.connectors.kafka.rig import QUIX_APP, SMALL, expected_scores, feeds, wait_for


def test_a_worker_is_killed_and_loses_its_disk(make_rig, tmp_path):
    rig, data = make_rig(partitions=4), feeds(100, 150)

    create_topics(rig.address, rig.incidents)

    def start(name):
        topics = rig.input, rig.output, rig.incidents
        arguments = [rig.address, *topics, rig.group, name, str(tmp_path / name)]
        return rig.spawn([sys.executable, "-c", QUIX_APP, *arguments])

    rig.send_feeds(data, 0, 20)
    start("a")
    rig.records(2000)
    victim = start("b")
    wait_for(lambda: list((tmp_path / "b").rglob("CURRENT")))  # it holds a partition's store
    rig.send_feeds(data, 20, 90)
    rig.records(9000)
    rig.send_feeds(data, 90, 120)
    victim.kill()
    victim.wait()
    shutil.rmtree(tmp_path / "b")
    start("b")
    rig.send_feeds(data, 120)
    rig.check(data)
    rig.check_incidents(data)


def test_two_steps_on_one_topic_keep_their_own_state(make_rig, tmp_path):
    rig, data = make_rig(partitions=1), feeds(1, 120)
    rig.send_feeds(data)
    app = Application(
        rig.address, consumer_group=rig.group, auto_offset_reset="earliest", state_dir=tmp_path
    )
    rows, scores = app.dataframe(app.topic(rig.input)), {60: [], 90: []}
    for warmup, got in scores.items():
        scored = quix.score(rows, DPCDetector(warmup=warmup))
        scored.update(lambda record, got=got: got.append(record["score"]))
    quix.score(rows, name="named")
    with pytest.raises(ValueError, match="two steps on one topic have the name 'named'"):
        quix.score(rows, name="named")
    app.run(count=3 * 120, timeout=30)
    for warmup, got in scores.items():
        assert got == synthetic.scores(DPCDetector(warmup=warmup), data["pump-0"])


class Store(dict):
    """Stands in for one key's state, so that a test can roll it back."""

    get_bytes = dict.get
    set_bytes = dict.__setitem__


@pytest.fixture
def step(monkeypatch):
    monkeypatch.setattr(journal, "_SNAPSHOT_EVERY", 70)
    monkeypatch.setattr(
        quix, "message_context", lambda: SimpleNamespace(topic="t", partition=0, offset=0)
    )
    return lambda **settings: quix._Step(Plan(DPCDetector(**SMALL, **settings)), 10, None)


def run(worker, store, feed):
    return [r["score"] for x in feed for r in worker.take(x, b"k", 0, None, store)]


def test_a_cached_detector_is_not_used_after_a_rollback_or_a_move(step):
    feed = feeds(1, 400)["pump-0"]
    feed[85] |= {"c0": float("inf"), "c1": None}
    here, there, store = step(), step(), Store()
    got = run(here, store, feed[:100])
    committed = copy.deepcopy(store)
    run(here, store, feed[300:350])  # this checkpoint fails
    got += run(here, committed, feed[100:200])
    uncommitted = copy.deepcopy(committed)
    run(here, uncommitted, feed[:30])  # and so does this, while another worker gets just as far
    got += run(there, committed, [*feed[200:230], b"{broken", {"x" * 600: [1] * 2000}])
    got += run(here, committed, feed[230:])
    assert got == synthetic.scores(DPCDetector(**SMALL), feed)


@pytest.mark.parametrize(
    ("key", "damage", "cause"),
    [
        (b"streamdpc/page/0", lambda _: b"", "lost rows"),
        (b"streamdpc/chunk/0", lambda value: value[:-1], "checksum"),
        (b"streamdpc/head", lambda value: b"\x63" + value[1:], "newer streamdpc"),
    ],
)
def test_a_damaged_store_is_refused(step, key, damage, cause):
    feed, store = feeds(1, 139)["pump-0"], Store()
    run(step(), store, feed)
    store[key] = damage(store[key])
    with pytest.raises(StateError, match=f"key 'k': .*{cause}"):
        run(step(), store, feed)


@pytest.mark.parametrize("n_keys", [11, 13])
def test_past_the_limit_only_the_keys_left_out_are_rebuilt(step, monkeypatch, caplog, n_keys):
    data, worker, restore, rebuilt = feeds(n_keys, 80), step(), journal.Journal._restore, set()

    def noting(self, *arguments):
        rebuilt.add(self._key)
        restore(self, *arguments)

    monkeypatch.setattr(journal.Journal, "_restore", noting)
    stores, got = {key: Store() for key in data}, {key: [] for key in data}
    for rows in zip(*data.values(), strict=True):
        for key, x in zip(data, rows, strict=True):
            got[key] += [r["score"] for r in worker.take(x, key.encode(), 0, None, stores[key])]
    assert got == expected_scores(data)
    assert rebuilt == (set(list(data)[10:]) if n_keys > 11 else set())
    assert caplog.text.count("raise max_streams") == 1


def test_a_setting_that_may_change_counts_from_the_next_row(step):
    feed, store, detector = feeds(1, 200)["pump-0"], Store(), DPCDetector(**SMALL)
    expected = synthetic.scores(detector, feed[:90])
    detector.false_alarm_rate = 0.25  # high enough to change which rows alarm
    expected += synthetic.scores(detector, feed[90:])
    got = run(step(), store, feed[:90])
    for part in (feed[90:110], feed[110:]):
        got += run(step(false_alarm_rate=0.25), store, part)
    assert got == expected != synthetic.scores(DPCDetector(**SMALL), feed)


def test_a_rebaseline_is_replayed_and_other_settings_are_refused(step):
    feed, store = feeds(1, 100)["pump-0"], Store()
    run(step(), store, [*feed, {"streamdpc": "rebaseline"}])
    assert step().take(feed[0], b"k", 0, None, store)[0]["status"] == "rebaselined"
    with pytest.raises(StateError, match="n_lags"):
        run(step(n_lags=3), store, feed)
