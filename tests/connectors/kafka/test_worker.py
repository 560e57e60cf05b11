import json
import logging
import subprocess
import time

import pytest
from kafka import KafkaProducer

from examples.local_broker import free_port
from streamdpc import DPCDetector
from streamdpc_connectors.kafka import Worker, WorkerError
from streamdpc_connectors.streams import idleness
from tests import synthetic
from tests.connectors.kafka.rig import (
    COMMAND,
    SMALL,
    expected_scores,
    feeds,
    http_get,
    login,
    needs_apache,
    wait_for,
)


def command(*arguments, **more):
    return subprocess.run(
        [*COMMAND, *arguments], capture_output=True, text=True, timeout=90, **more
    )


def test_bad_messages_go_to_dead_letters_and_the_rest_are_scored(rig):
    bad = [b"{oops", b"[1, 2]", b'{"a": "text"}', b"\xff\xfe\x01", b"", b"[" * 50_000]
    bad += [b'{"a":' * 40 + b"1" + b"}" * 40, json.dumps({"a": 1, "b": "x" * 950_000}).encode()]
    for value in (*bad, None, b'{"a": NaN, "b": 1}'):
        rig.send(value, "k")
    rig.producer.flush()
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        producer = KafkaProducer(bootstrap_servers=rig.address, compression_type=codec)
        producer.send(rig.input, b'{"a": 1, "time": "%s"}' % codec.encode(), b"k", partition=0)
        producer.close()
    port = free_port()
    rig.start(f"--metrics-port={port}")
    records = rig.records(5)
    assert [r["offset"] for r in records] == [9, 10, 11, 12, 13]
    assert [r["time"] for r in records[1:]] == ["gzip", "snappy", "lz4", "zstd"]
    assert {m.key for m in rig.read()} == {b"k"}
    letters = [b""] * len(bad)
    for letter in rig.read(f"{rig.output}-dead-letters", 1):
        about = {name: value.decode() for name, value in letter.headers}
        assert about["topic"] == rig.input and about["partition"] == "0" and about["reason"]
        letters[int(about["offset"])] += letter.value
    assert letters == bad

    def scraped():
        text = http_get(port, "/metrics")[1]
        return 'streamdpc_lag{partition="0"} 0.0' in text and text

    for line in ("rows_total 5.0", "alarms_total 0.0", "dead_letters_total 8.0", "refit_seconds"):
        assert f"streamdpc_{line}" in wait_for(scraped)
    assert rig.log().count("a dead letter") == 1
    assert f"offset 0: a dead letter to '{rig.output}-dead-letters': not valid JSON" in rig.log()


def test_the_class_emits_only_alarms_and_warns_of_a_split_stream(rig, caplog):
    data = feeds(2, 300)
    rig.send({"c0": 1}, "pump-0", partition=1)
    rig.send_feeds(data)
    alarms = sorted(s for scores in expected_scores(data).values() for s in scores if s > 0.5)
    with rig.running(emit="anomalies"):
        records = rig.records(len(alarms))
    assert sorted(r["score"] for r in records) == alarms
    assert max(records, key=lambda r: r["score"])["top_channels"][0]["name"] == "c1"
    assert "'pump-0' is in partitions" in caplog.text


def test_incidents_timestamps_and_the_gauges(make_rig, caplog, monkeypatch):
    monkeypatch.setattr("streamdpc_connectors.streams.idleness.LEAST_SILENCE_SECONDS", 1)
    rig, feed, port = make_rig(partitions=1), feeds(1, 200)["pump-0"], free_port()
    stamps = [int(1000 * time.time()) - 3_600_000 + t for t in range(200)]

    def send(start, stop):
        for t in range(start, stop):
            rig.send(feed[t], "pump-0", timestamp_ms=stamps[t])
        rig.producer.flush()

    def shows(line):
        return wait_for(lambda: f"streamdpc_{line}" in http_get(port, "/metrics")[1])

    with rig.running(incident_topic=rig.incidents, metrics_port=port, max_streams=1):
        send(0, 110)
        shows('open_incidents{partition="0"} 1.0')
        shows('silent_streams{partition="0"} 1.0')
        shows('silence_seconds{key="pump-0",partition="0"}')
        send(110, 200)
        shows('open_incidents{partition="0"} 0.0')
        for _ in range(61):
            rig.send({"a": 1}, "other")
        shows("evictions_total 1.0")
        shows("refused_rows_total 60.0")
        records = rig.records(261)
    rig.check_incidents({"pump-0": feed}, once=True)
    opening = rig.read(rig.incidents)[0]
    first_alarm = next(record for record in records if record["is_anomaly"])
    assert json.loads(opening.value)["id"] == first_alarm["incident"]
    assert (opening.key, opening.timestamp) == (b"pump-0", stamps[first_alarm["offset"]])
    assert [message.timestamp for message in rig.read()[:200]] == stamps
    assert caplog.text.count("Raise --max-streams") == caplog.text.count("evicted stream") == 1


def test_accept_ends_an_incident(make_rig):
    rig, detector = make_rig(partitions=1), DPCDetector(**SMALL)
    X = synthetic.panel(0, 300, 4)
    X[150:, 1] += 10
    data = {"k": synthetic.rows(X, "abcd")}
    rig.send_feeds(data, 0, 240)
    place = ("--bootstrap-servers", rig.address, "--topic", rig.input, "--key", "k")
    assert command("accept", *place).returncode == 0
    rig.send_feeds(data, 240)
    with rig.running():
        scores = [record["score"] for record in rig.records(300)]
    expected = synthetic.scores(detector, data["k"][:240])
    detector.accept()
    assert scores == expected + synthetic.scores(detector, data["k"][240:])
    assert min(scores[230:240]) > 0.5 > max(scores[-20:])


def test_publish_and_rebaseline(rig, tmp_path):
    feed = feeds(1, 200)["pump-0"]
    path = tmp_path / "feed.jsonl"
    path.write_text("".join(json.dumps(row) + "\n" for row in feed))
    place = ("--bootstrap-servers", rig.address, "--topic", rig.input, "--key", "pump-0")
    for arguments in (("publish", str(path)), ("rebaseline",), ("publish", str(path))):
        assert command(*arguments, *place).returncode == 0
    rig.start()
    records, detector = rig.records(400), DPCDetector(**SMALL)
    expected = synthetic.scores(detector, feed)
    detector.rebaseline()
    assert [r["score"] for r in records] == expected + synthetic.scores(detector, feed)
    assert records[200]["status"] == "rebaselined"


def test_open_intervals_survive_a_restart(make_rig):
    rig, feed = make_rig(partitions=1), feeds(1, 200)["pump-0"]
    readings = [
        {"time": 1.7e9 + t, "sensor": n, "value": v}
        for t, row in enumerate(feed)
        for n, v in row.items()
    ]
    flags = ("--name-field=sensor", "--interval=1s")
    for part, rows in ((readings[:402], 99), (readings[402:], 198)):
        for reading in part:
            rig.send(reading, reading["sensor"])
        rig.producer.flush()
        worker = rig.start(*flags)
        records = rig.records(rows)
        rig.stop(worker)
    assert [r["score"] for r in records] == synthetic.scores(DPCDetector(**SMALL), feed)[:198]
    assert records[0]["time"] == "2023-11-14T22:13:20Z"


@pytest.mark.parametrize("fault", ["no broker", "no topic", "bad option"])
def test_a_failure_to_start_is_one_line_with_no_secret(rig, fault, tmp_path):
    (tmp_path / "client.properties").write_text("# secrets\nsasl.plain.password = hunter2\n")
    address = f"127.0.0.1:{free_port()}" if fault == "no broker" else rig.address
    option = "sasl_plain_pasword=hunter2" if fault == "bad option" else "bootstrap_timeout_ms=2000"
    done = command(
        *("kafka", "--bootstrap-servers", address, "--input-topic=absent", "--output-topic=out"),
        *("--group-id=g", "--client-option", option),
        f"--client-options-file={tmp_path / 'client.properties'}",
    )
    cause = {"no broker": address, "no topic": "'absent'", "bad option": "sasl_plain_password?"}
    assert done.returncode == 1
    assert done.stderr.count("\n") == 1 and cause[fault] in done.stderr
    assert "hunter2" not in done.stderr


def test_an_empty_key_is_a_stream_like_any_other(rig):
    for second in range(8):
        rig.send({"time": second, "a": 1}, "")
    rig.producer.flush()
    rig.start("--interval=1s")
    assert {record["key"] for record in rig.records(6)} == {""}


@needs_apache
def test_a_sasl_password_stays_out_of_debug_logs(broker, caplog):
    caplog.set_level(logging.DEBUG)
    with pytest.raises(WorkerError, match="'absent' does not exist"):  # so it has logged in
        Worker(broker.secure, "absent", "out", "g", client_options=login(broker)).run()
    assert "DEBUG" in caplog.text
    assert "hunter2" not in caplog.text


def test_a_person_is_told_of_a_fault_and_of_a_stream_that_stops(make_rig, serve, monkeypatch):
    monkeypatch.setattr(idleness, "LEAST_SILENCE_SECONDS", 2)
    rig, hook = make_rig(1), serve(lambda _: (200, {}))
    rig.send_feeds(feeds(1, 300))
    with rig.running(webhook=f"http://{hook.address}"):
        wait_for(lambda: any(b"no rows came" in request.body for request in hook.requests))
    *fault, silence = (json.loads(request.body) for request in hook.requests)
    assert fault[-1]["state"] == "closed" and fault[-1]["text"].startswith("pump-0: c1 read ")
    assert (silence["key"], silence["state"]) == ("pump-0", "open")
