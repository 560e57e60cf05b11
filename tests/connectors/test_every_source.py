"""The same rows give the same scores and incidents from every source, through a restart too."""

import json
import sys
import time
from contextlib import ExitStack

import numpy as np
import pandas as pd
import pytest

from examples.local_broker import create_topics, free_port
from streamdpc import DPCDetector
from streamdpc_connectors.streams.times import format_time
from tests import synthetic
from tests.connectors.kafka.rig import http_get, wait_for
from tests.connectors.servers import Command, Mosquitto, Prometheus, metric

N_ROWS, RESTART, CHANNELS = 260, 135, ["c0", "c1", "c2", "c3"]  # the restart is inside a fault
START = int(time.time()) // 60 * 60 - 60 * (N_ROWS + 10)
SECONDS = START + 60.0 * np.arange(-150, N_ROWS)
CONFIG = """
warmup = 60
window-size = 200
incident_gap = 20
history = "history.csv"

[keys."chiller-*"]
warmup = 90
min-change = { c0 = 0.5 }
"""
SETTINGS = {"warmup": 60, "window_size": 200, "incident_gap": 20}
OWN = {"pump-1": {}, "pump-2": {}, "chiller-1": {"warmup": 90, "min_change": {"c0": 0.5}}}
QUIX_APP = """
import sys
from quixstreams import Application
from streamdpc_connectors.quix import score

address, source, sink, incidents, group, webhook, port = sys.argv[1:]
app = Application(address, consumer_group=group, auto_offset_reset="earliest", commit_interval=0.5)
rows = app.dataframe(app.topic(source, value_deserializer="bytes"))
more = {"incident_topic": app.topic(incidents), "webhook": webhook, "metrics_port": int(port)}
score(rows, config="c.toml", **more).to_topic(app.topic(sink))
app.run()
"""


def panel(seed):
    X = synthetic.panel(seed, len(SECONDS), 4)
    X[150 + 130 : 150 + 160, 1] += 10
    return X


DATA = {key: panel(seed) for seed, key in enumerate(OWN)}


def messages(start, stop):
    for i in range(150 + start, 150 + stop):
        stamp = format_time(int(SECONDS[i]) * 10**6)
        for key, X in DATA.items():
            yield key, {"time": stamp, **dict(zip(CHANNELS, X[i].tolist(), strict=True))}


def lines_of(path):
    return list(map(json.loads, path.read_text().splitlines()))


# Each of these scores the rows of each span in a run of its own, and returns records and incidents.


def files(run, spans):
    records, incidents = [], []
    for span in spans:
        rows = [json.dumps(fields | {"key": key}) for key, fields in messages(*span)]
        (run.folder / "in.jsonl").write_text("\n".join(rows))
        outputs = "-o", "out.jsonl", "--incidents=incidents.jsonl"
        assert not run("score", "in.jsonl", "--key-field=key", "--state=s", *outputs).process.wait()
        records += lines_of(run.folder / "out.jsonl")
        incidents += lines_of(run.folder / "incidents.jsonl")
    return records, incidents


def on_kafka(run, spans, start):
    rig = run.request.getfixturevalue("make_rig")(partitions=1)
    create_topics(rig.address, rig.incidents)
    for span in spans:
        for key, fields in messages(*span):
            rig.send(fields, key)
        rig.producer.flush()
        command = start(rig)
        rig.records(len(DATA) * span[1])
        run.check_monitor(len(DATA) * (span[1] - span[0]))
        command.stop()
    return ([json.loads(m.value) for m in rig.read(topic)] for topic in (None, rig.incidents))


def kafka(run, spans):
    def start(rig):
        topics = "--input-topic", rig.input, "--output-topic", rig.output, "--group-id", rig.group
        more = "--incident-topic", rig.incidents, "--metrics-port", run.port
        return run("kafka", "--bootstrap-servers", rig.address, *topics, *more)

    return on_kafka(run, spans, start)


def quix(run, spans):
    def start(rig):
        run.request.getfixturevalue("monkeypatch").setattr(
            "tests.connectors.servers.COMMAND", [sys.executable, "-c", QUIX_APP]
        )
        topics = rig.input, rig.output, rig.incidents
        command = Command(run.folder, rig.address, *topics, rig.group, run.webhook, run.port)
        return run.stack.enter_context(command)

    return on_kafka(run, spans, start)


def mqtt(run, spans):
    broker = run.stack.enter_context(Mosquitto(run.folder))
    peer = broker.peer("streamdpc/#")
    for span in spans:
        flags = "--url", broker.url, "--topic=plant/{key}", "--metrics-port", run.port
        command = run("mqtt", *flags).says("reading plant")
        peer.send((f"plant/{key}", fields) for key, fields in messages(*span))
        records = peer.under("streamdpc/scores/", len(DATA) * span[1])
        run.check_monitor(len(DATA) * (span[1] - span[0]))
        command.stop()
    return records, peer.under("streamdpc/incidents/")


def prometheus(run, spans):
    samples = {
        f'{name}{{unit="{key}"}}': list(zip(SECONDS[150:], X[150:, j].tolist(), strict=True))
        for key, X in DATA.items()
        for j, name in enumerate(CHANNELS)
    }
    server = run.stack.enter_context(Prometheus(run.folder, samples))
    for _, stop in spans:
        asked = '--query={__name__=~"c."}', "--key-label=unit", f"--since={START}"
        outputs = "--state=s", "-o", "out.jsonl", "--incidents=incidents.jsonl"
        until = f"--until={START + 60 * (stop - 1)}"
        assert not run("prometheus", "--url", server.url, *asked, until, *outputs).process.wait()
    return (lines_of(run.folder / name) for name in ("out.jsonl", "incidents.jsonl"))


class Run:
    def __init__(self, request, folder, stack, webhook):
        self.request, self.folder, self.stack, self.webhook = request, folder, stack, webhook
        self.port = free_port()

    def __call__(self, *arguments):
        command = Command(self.folder, *arguments, "--config=c.toml", "--webhook", self.webhook)
        return self.stack.enter_context(command)

    def check_monitor(self, n_rows):
        wait_for(lambda: metric(self.port, "streams") == len(DATA))
        assert metric(self.port, "rows_total") == n_rows
        assert metric(self.port, "alarms_total") > 0
        wait_for(
            lambda: http_get(self.port, "/readyz")[0] == http_get(self.port, "/healthz")[0] == 200
        )


@pytest.mark.parametrize("source", [files, kafka, quix, mqtt, prometheus])
def test_scores_incidents_history_config_and_calls(source, request, tmp_path, serve):
    (tmp_path / "c.toml").write_text(CONFIG)
    times = pd.Index(pd.to_datetime(SECONDS[:150], unit="s"), name="time")
    history = [
        pd.DataFrame(DATA["pump-1"][:150], times, CHANNELS).assign(machine=key)
        for key in ("pump-1", "retired")
    ]
    pd.concat(history).sort_index().to_csv(tmp_path / "history.csv")
    hook = serve(lambda request: (200, {}))
    with ExitStack() as stack:
        run = Run(request, tmp_path, stack, f"http://{hook.address}/")
        records, incidents = source(run, [(0, RESTART), (RESTART, N_ROWS)])

    calls = [json.loads(request.body) for request in hook.requests]
    for key, X in DATA.items():
        detector = DPCDetector(**SETTINGS | OWN[key])
        if key == "pump-1":
            detector.learn_normal(X[:150], CHANNELS, SECONDS[:150])
        right = detector.process_many(X[150:], CHANNELS, SECONDS[150:])
        own = [record for record in records if record["key"] == key]
        assert [record["score"] for record in own] == right.score.tolist()
        assert [record["reason"] for record in own] == right.reason.tolist()
        assert (own[0]["status"] == "warming_up") == (key != "pump-1")
        closed = [i for i in incidents if i["key"] == key and i["state"] == "closed"]
        assert [(i["start"], i["rows"], i["severity"], i["channels"]) for i in closed] == [
            (format_time(round(i.start * 1e6)), i.rows, i.severity, i.to_dict()["channels"])
            for i in right.incidents
            if i.state == "closed"
        ]
        (major,) = (i["id"] for i in closed if i["severity"] == "major")
        assert [call["state"] for call in calls if call["id"] == major][-1] == "closed"
