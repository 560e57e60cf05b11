"""State that a release saved opens in every later one. The samples are never rewritten."""

import json
import pickle
import shutil
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock, patch

import numpy as np
import pytest
from click.testing import CliRunner

from streamdpc import DPCCleaner, DPCDetector, DPCTransformer
from streamdpc.engine.checks import NAMES
from streamdpc.hosting import FORMAT_VERSION, detector_from_bytes, detector_to_bytes, pack, unpack
from streamdpc_connectors import Layout, quix
from streamdpc_connectors.alerts.outbox import Outbox
from streamdpc_connectors.cli import main
from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.live.folder import Folder
from streamdpc_connectors.live.monitor import Monitor
from streamdpc_connectors.live.planning import plan_for
from streamdpc_connectors.mqtt.link import Address
from streamdpc_connectors.mqtt.source import MqttSource, Topics
from streamdpc_connectors.prometheus.queries import Queries
from streamdpc_connectors.prometheus.source import PrometheusSource
from streamdpc_connectors.streams.plan import Plan
from tests import synthetic
from tests.connectors.kafka.rig import job_for, parts_of, reopened
from tests.connectors.kafka.test_quix import Store

DATA = Path(__file__).parent / "data"
SAMPLES = DATA / "format-1"
SETTINGS = {"window_size": 100, "warmup": 60}
JOB = job_for(SETTINGS, Layout(interval="1s"), max_streams=10, idle_timeout=3600)
HOOK = "http://127.0.0.1:9/hook"  # never called
SAVED_AT = 230  # in a hold


def feed():
    t = np.arange(300)[:, None]
    X = np.sin(t / 3 + np.arange(3)) + 0.1 * np.sin(t * t * (1.3 + np.arange(3)))
    X[210:240, 1] += 3
    return synthetic.rows(X, "abc")


def messages(rows):
    return [json.dumps(x | {"time": t}).encode() for t, x in enumerate(feed())][rows]


# Each of these carries on from the state at `path`, if there is any, and saves there in turn.


def detector(path, rows):
    model = DPCDetector.load(path) if path.exists() else DPCDetector(**SETTINGS)
    scores = synthetic.scores(model, feed()[rows])
    model.save(path)
    return scores


def pickles(path, rows):
    fresh = DPCDetector(**SETTINGS), DPCTransformer(**SETTINGS)
    model, transformer = pickle.loads(path.read_bytes()) if path.exists() else fresh
    values = synthetic.scores(model, feed()[rows])
    for x in feed()[rows]:
        values.append(transformer.transform_one(x)["factor_0"])
        transformer.learn_one(x)
    path.write_bytes(pickle.dumps((model, transformer)))
    return values


def checkpoint(path, rows):
    body = path.with_suffix(".body")  # format 1 has none
    parts = [part.read_bytes() for part in (path, body) if part.exists()]
    partition = reopened(parts, JOB) if parts else Partition(0, 0, JOB)
    scores = [r["score"] for value in messages(rows) for r in partition.take(b"k", value, 0)]
    head, *parts = parts_of(partition.begin_snapshot())
    path.write_bytes(head)
    body.write_bytes(b"".join(parts))
    return scores


def state_flag(path, rows):
    file = path.with_suffix(".jsonl")
    file.write_bytes(b"\n".join(messages(rows)))
    flags = ["--window-size=100", "--warmup=60", "--interval=1s", "--format=jsonl"]
    result = CliRunner().invoke(main, ["score", str(file), f"--state={path}", *flags])
    file.unlink()
    return [json.loads(line)["score"] for line in result.stdout.splitlines()]


def quix_store(path, rows):
    store = Store(pickle.loads(path.read_bytes()) if path.exists() else {})
    step = quix._Step(Plan(DPCDetector(**SETTINGS)), 10, None)
    context = SimpleNamespace(topic="t", partition=0, offset=0)
    with (
        patch.object(quix, "message_context", lambda: context),
        patch("streamdpc_connectors.quix.journal._SNAPSHOT_EVERY", 150),
    ):
        scores = [r["score"] for v in messages(rows) for r in step.take(v, b"k", 0, None, store)]
    path.write_bytes(pickle.dumps(dict(store)))
    return scores


def mqtt_folder(path, rows):
    """The last 80 rows stay in the journal, since no broker confirms their output."""
    monitor, plan = Monitor("test"), plan_for(DPCDetector(**SETTINGS))
    source = MqttSource(Address("localhost"), Topics(["pump"]), plan, Folder(path), monitor)

    def spell():
        for i, payload in enumerate(messages(rows), rows.start or 0):
            if i == 150:
                source._checkpoint()
            message = SimpleNamespace(topic="pump", payload=payload, mid=i, qos=1, dup=0, retain=0)
            source._take(Mock(inbox=[(message, 0)]))
        monitor.stop()

    with patch.multiple(source, _try_login=Mock(), _subscribe_early=Mock(), _spell=spell):
        source.run()
    records = [json.loads(data) for _, topic, data in source._unsent if "scores" in topic]
    return [record["score"] for record in records[-len(messages(rows)) :]]


def prometheus_folder(path, rows):
    def answer(query, start, end, step):
        times = range(round(start), round(end) + 1)
        values = {n: [(t, X[t - 1_700_000_000][n]) for t in times] for n in "abc"}
        return [{"metric": {"name": n}, "values": pairs} for n, pairs in values.items()], []

    X, scores = feed(), []
    queries = Queries(["up"], "1s", "1700000000", str(1_700_000_000 + range(300)[rows][-1]))
    api, plan = SimpleNamespace(range=answer), plan_for(DPCDetector(**SETTINGS))
    source = PrometheusSource(api, queries, plan, Folder(path), Monitor("test"))
    with source.opened():
        source.run(lambda scored: scores.extend(scored.verdicts.score.tolist()), Mock())
    return scores


def cleaner(path, rows):
    """Its score is 0.75 if it changed the row, and else 0.25."""
    model = DPCCleaner(DPCDetector(**SETTINGS))
    model, scores = pickle.loads(path.read_bytes()) if path.exists() else model, []
    for x in feed()[rows]:
        scores.append(0.25 if model.transform_one(x) == x else 0.75)
        model.learn_one(x)
    path.write_bytes(pickle.dumps(model))
    return scores


# With the first format that had each.
KINDS = dict.fromkeys([detector, pickles, checkpoint, state_flag, quix_store], 1)
KINDS |= dict.fromkeys([mqtt_folder, prometheus_folder, cleaner], 3)


def seasoned_feed():
    """Six weeks of hours, with a nightly job, a total, and a fault at the end."""
    t = np.arange(1100)[:, None]
    X = 3 * np.sin(2 * np.pi * t / 24 + np.arange(4)) + 0.1 * np.sin(t * t * (1.3 + np.arange(4)))
    X[:, 3] = np.cumsum(5 + X[:, 3])
    X[500:560, :2] += 15
    X[990:1040, 2] -= 8
    return X, 1.7e9 + 3600 * t[:, 0]


def seasoned(path):
    (X, times), model = seasoned_feed(), DPCDetector(window_size=200, kinds={3: "total"})
    model.learn_normal(X[:700], times=times[:700])
    model.process_many(X[700:1010], times=times[700:1010])
    model.save(path)


def write_samples(folder):
    """Call this once, when a new format is released."""
    folder.mkdir()
    seasoned(folder / "seasoned")
    scores = {}
    for kind in KINDS:
        kind(folder / kind.__name__, slice(SAVED_AT))
        with tempfile.TemporaryDirectory() as other:
            copy = shutil.copytree(folder, Path(other, "copy"))
            scores[kind.__name__] = kind(copy / kind.__name__, slice(SAVED_AT, None))
    outbox = Outbox(webhook=HOOK, outbox=folder / "outbox")
    outbox.tell(DPCDetector.load(folder / "detector")._tracker.current())
    outbox.save()
    for lock in folder.rglob("*.lock"):
        lock.unlink()
    (folder / "next-scores.json").write_text(json.dumps(scores))


@pytest.mark.parametrize(
    ("version", "kind"),
    [(v, kind) for kind, first in KINDS.items() for v in range(first, FORMAT_VERSION + 1)],
)
def test_each_format_carries_on_in_its_hold(version, kind, tmp_path):
    folder = shutil.copytree(DATA / f"format-{version}", tmp_path / "copy")
    got = np.array(kind(folder / kind.__name__, slice(SAVED_AT, None)))
    then = np.array(json.loads((folder / "next-scores.json").read_text())[kind.__name__])
    assert len(got) == len(then)
    assert (got[:10] > 0.5).all()
    assert ((got[25:70] > 0) & (got[25:70] < 0.5)).all()
    if kind is pickles:  # the transformer's factor keeps its sign and timing
        assert np.corrcoef(got[70:], then[70:])[0, 1] > 0.95


@pytest.mark.parametrize("version", range(3, FORMAT_VERSION + 1))
def test_an_outbox_keeps_its_undelivered_call(version):
    outbox = Outbox(webhook=HOOK)
    outbox._load(DATA / f"format-{version}" / "outbox")
    ((call,),) = outbox._queues.values()
    assert (call.record["start"], call.record["severity"], call.is_over) == (210, "major", False)


def test_format_1_keeps_its_window_settings_errors_and_hold():
    values, arrays = unpack("detector", (SAMPLES / "detector").read_bytes())
    model = DPCDetector.load(SAMPLES / "detector")
    engine = model._feed.engine
    assert model._get_params() == DPCDetector(**values["settings"])._get_params()
    assert np.array_equal(engine.window.rows[: engine.window.size], arrays["rows"])
    for name, history in zip(["spike", "noise"], arrays["history"], strict=False):
        assert np.array_equal(engine.memory.errors[NAMES.index(name)], history)
    assert engine.state.learning.held_rows == arrays["tracker"][0, 4] > 0


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_seasoned_stream_keeps_its_window_seasons_and_open_incident(version):
    path = DATA / f"format-{version}" / "seasoned"
    (values, arrays), model = unpack("detector", path.read_bytes()), DPCDetector.load(path)
    values_now, arrays_now = unpack("detector", detector_to_bytes(model))
    assert values_now["seasonality"]["in_use"] == values["seasonality"]["in_use"] > 0
    now = arrays_now["window.rows"]
    assert len(now) >= 200 and np.array_equal(arrays["window.rows"][-len(now) :], now)
    for name in ["history.spike", "history.season", "intake.last", "checks.stuck.rest_value"]:
        assert np.array_equal(arrays[name], arrays_now[name]), name
    for name in ["season.0.bins", "season.1.median"]:
        kept = arrays[name][:, :-1], arrays_now[name][:, :-1]
        assert np.mean(np.equal(*kept)) > 0.25, name  # rows that waited are taken in on opening
    X, times = seasoned_feed()
    got = model.process_many(X[1010:], times=times[1010:])
    assert got.is_anomaly[:30].all()
    assert (got.incidents[0].id, got.incidents[0].first_row) == (
        values["incidents"]["open"]["id"],
        990,
    )


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_a_seasoned_stream_keeps_its_accepted_state_and_knows_no_other(version):
    (X, times), flagged = seasoned_feed(), []
    X[990:1040, 2] += 8
    for channels in ([0, 1], [1, 2]):
        model, later = DPCDetector.load(DATA / f"format-{version}" / "seasoned"), X.copy()
        later[1052:, channels] += 15  # at the hour at which the accepted state began
        flagged.append(model.process_many(later[1010:], times=times[1010:]).reason[52:])
    assert np.mean([reason in (None, "season") for reason in flagged[0]]) > 0.75
    assert all(flagged[1]) and set(flagged[1]) != {"season"}


def test_a_pickle_of_format_1_has_the_newer_arguments():
    model, _ = pickle.loads((SAMPLES / "pickles").read_bytes())
    assert model.clone()._get_params() == DPCDetector(**SETTINGS)._get_params()


def test_a_part_that_the_state_lacks_starts_empty(tmp_path):
    X, model = synthetic.panel(0, 2500, 5), DPCDetector()
    X[2400:, 1] += 3
    model.process_many(X[:1000])
    values, arrays = unpack("detector", detector_to_bytes(model))
    values["numbers"] = {k: v for k, v in values["numbers"].items() if "shift" not in k}
    arrays = {name: array for name, array in arrays.items() if "shift" not in name}
    got = detector_from_bytes(pack("detector", values, arrays)).process_many(X[1000:])
    assert got.is_anomaly[:1400].mean() < 0.01
    assert set(got.reason[-50:]) <= {"shift", "drift"}
