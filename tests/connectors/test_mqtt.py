import json
import subprocess
import sys
import time
from pathlib import Path

import pytest
import trustme
from click.testing import CliRunner

from examples.local_broker import free_port
from streamdpc import DPCDetector
from streamdpc_connectors import Layout
from streamdpc_connectors.cli import main
from streamdpc_connectors.live.folder import Folder
from streamdpc_connectors.mqtt.journal import Entry, Journal
from streamdpc_connectors.mqtt.payloads import fields_in
from streamdpc_connectors.mqtt.source import Topics
from streamdpc_connectors.mqtt.topics import Outlet, Pattern
from tests.connectors.kafka.rig import SMALL, feeds, http_get, wait_for
from tests.connectors.servers import Command, Mosquitto, metric, program

FLAGS = [f"--{name.replace('_', '-')}={value}" for name, value in SMALL.items()]
SCORES = "streamdpc/scores/"


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def start(tmp_path):
    commands = []

    def run(url, *flags, topic="plant/{key}", env=None):
        commands.append(
            Command(tmp_path, "mqtt", "--url", url, "--topic", topic, *FLAGS, *flags, env=env)
        )
        return commands[-1]

    yield run
    for command in commands:
        command.__exit__()


def timed(n_rows):
    """Return messages, and the scores that they should get."""
    feed, detector = feeds(1, n_rows)["pump-0"], DPCDetector(**SMALL)
    seconds = [1.7e9 + t for t in range(n_rows)]
    scores = detector.process_many([list(x.values()) for x in feed], list(feed[0]), seconds).score
    return [("plant/a", x | {"time": t}) for x, t in zip(feed, seconds, strict=True)], list(scores)


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_kills_and_a_broker_restart_lose_nothing(mosquitto, start, protocol):
    (messages, scores), peer = timed(6000), mosquitto.peer("streamdpc/#")
    flags = mosquitto.url, f"--protocol={protocol}", "--checkpoint-interval=1s"
    command = start(*flags).says("reading")
    for first in range(0, 4000, 1000):
        command.kill()
        peer.send(messages[first : first + 1000])  # these wait at the broker
        command = start(*flags)
        wait_for(lambda first=first: len(peer.under(SCORES)) > first + 100)
    peer.send(messages[4000:5000])
    mosquitto.stop()
    mosquitto.start()
    command.says("reading", 2)
    peer.send(messages[5000:])
    assert [record["score"] for record in peer.under(SCORES, 6000)] == scores
    command.stop()
    wait_for(lambda: peer.statuses()[-2:] == ["online", "offline"])
    assert peer.statuses()[:2] == ["online", "offline"]  # the last will


def test_a_message_that_is_on_disk_and_was_not_acknowledged_counts_once(
    mosquitto, start, monkeypatch
):
    (messages, scores), peer = timed(100), mosquitto.peer("streamdpc/#")
    dying = (
        "import os; from streamdpc_connectors.mqtt import link; from streamdpc_connectors.cli "
        "import main; link.Link.acknowledge = lambda *_: os._exit(9); main()"
    )
    start(mosquitto.url).says("reading").stop()
    peer.send(messages[:80])
    with monkeypatch.context() as patch:
        patch.setattr("tests.connectors.servers.COMMAND", [sys.executable, "-c", dying])
        assert start(mosquitto.url).process.wait(60) == 9
    start(mosquitto.url)
    peer.send(messages[80:])
    assert [record["score"] for record in peer.under(SCORES, 100)] == scores


def test_bare_readings_retained_values_and_a_sensor_that_reports_on_change(mosquitto, start):
    feed, peer, port = feeds(1, 200)["pump-0"], mosquitto.peer("plant/out/#"), free_port()
    peer.send([("plant/a/valve", "7")], retain=True)
    outputs = "--output-topic=plant/out/{key}", "--incident-topic=plant/out/incidents"
    command = start(mosquitto.url, *outputs, f"--metrics-port={port}", topic="plant/{key}/{name}")
    command.says("reading")
    peer.send(
        [("plant/a/note", "hello"), ("plant/a/c0", b"\xff\xfe"), ("plant/a/big", "1" * 600_000)]
    )
    peer.send((f"plant/a/{name}", repr(value)) for x in feed for name, value in x.items())
    wait_for(lambda: metric(port, "rows_total") == 200)
    assert metric(port, "dead_letters_total") == 3
    time.sleep(1)
    records = [json.loads(payload) for topic, payload in peer.got if topic == "plant/out/a"]
    assert len(records) == metric(port, "rows_total") == 200  # and none of its own output
    assert records[100]["top_channels"][0] | {"share": 0, "expected": 0} == {
        "name": "c1", "share": 0, "observed": feed[100]["c1"], "expected": 0
    }  # fmt: skip
    assert http_get(port, "/readyz")[0] == 200
    command.stop()
    status = CliRunner().invoke(main, ["status", f"--state={command._log.parent}/streamdpc-state"])
    assert "200 rows of 5 channels (c0, c1, c2, c3, valve)" in status.stdout


def test_an_old_retained_value_does_not_replace_a_newer_reading(mosquitto, start, tmp_path):
    peer, topic = mosquitto.peer("streamdpc/#"), "plant/{key}/{name}"
    peer.send([("plant/a/set", "10")], retain=True)
    for n, message in enumerate(
        [("plant/a/set", "20"), ("plant/a/flow", {"value": 1, "ts": 9})], 1
    ):
        command = start(mosquitto.url, topic=topic).says("reading")
        peer.send([message])
        peer.under(SCORES, n)  # which a pause closes, even with a time of its own
        command.stop()
    (stream,) = Folder(tmp_path / "streamdpc-state").streams()
    assert stream.gatherer.carried == {"set": 20, "flow": 1}


def test_a_batch_goes_on_past_a_metric_of_text(mosquitto, start):
    peer, text = mosquitto.peer("streamdpc/#"), TELEGRAF | {"fields": {"uptime": "1 day"}}
    start(mosquitto.url).says("reading")
    peer.send([("plant/a", {"metrics": [text, TELEGRAF]})])
    assert peer.under(SCORES, 1)[0]["time"] == 9


def test_an_interval_closes_by_the_clock(mosquitto, start):
    peer = mosquitto.peer("streamdpc/#")
    start(mosquitto.url, "--interval=200ms", topic="plant/{key}/{name}").says("reading")
    peer.send([("plant/a/flow", "1")])
    assert peer.under(SCORES, 1)[0]["key"] == "a"


def test_control_by_topic_and_by_folder_and_changed_flags(mosquitto, start, tmp_path):
    (messages, _), peer = timed(200), mosquitto.peer("streamdpc/#")
    peer.send([("streamdpc/control", {"streamdpc": "rebaseline", "key": "a"})], retain=True)
    command = start(mosquitto.url).says("reading")
    peer.send(messages[:120])
    opened = peer.under("streamdpc/incidents/a", 1)[0]
    CliRunner().invoke(main, ["accept", opened["id"], f"--state={tmp_path}/streamdpc-state"])
    command.says(f"accepts the incident {opened['id']}")
    wait_for(lambda: peer.under("streamdpc/incidents/a")[-1]["state"] == "closed")
    assert "locked" in start(mosquitto.url).says("Error").log
    command.stop()
    assert "n_lags was 2" in start(mosquitto.url, "--n-lags=3").says("Error").log
    command = start(mosquitto.url, "--false-alarm-rate=0.01", topic="site/{key}")
    command.says("false_alarm_rate is 0.01").says("reading")
    peer.send([messages[120], ("streamdpc/control", {"streamdpc": "rebaseline", "key": "a"})])
    peer.send([("site/a", messages[121][1])])
    statuses = [record["status"] for record in peer.under(SCORES, 121)]
    assert statuses[120:] == ["rebaselined"]


def test_a_flood_of_topics_keeps_to_the_limit(mosquitto, start):
    peer, port = mosquitto.peer(), free_port()
    command = start(
        mosquitto.url, "--max-streams=5", f"--metrics-port={port}", topic="p/{key}/{name}"
    )
    command.says("reading")
    peer.send(
        [*((f"p/a/{i}", "1") for i in range(2100)), *((f"p/{i}/x", "1") for i in range(1000))]
    )
    wait_for(lambda: metric(port, "refused_rows_total") == 996 and metric(port, "streams") == 5)


def refusal(command):
    assert command.process.wait(60) == 1
    (line,) = command.log.splitlines()
    return line


@pytest.mark.parametrize("protocol", ["5", "3.1.1"])
def test_tls_and_passwords(tmp_path, start, protocol):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(
        tmp_path / "s.pem"
    )
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", tmp_path / "users", "me", "s3cret"], check=True
    )
    more = f"password_file {tmp_path}/users\ncertfile {tmp_path}/s.pem\nkeyfile {tmp_path}/s.pem"
    (tmp_path / "password").write_text("s3cret\n")
    with Mosquitto(tmp_path, more) as broker:
        url, peer = f"mqtts://me@127.0.0.1:{broker.other_port}", broker.peer("streamdpc/#")
        flags, wrong = (
            (f"--protocol={protocol}", "--ca-file=ca.pem"),
            {"STREAMDPC_MQTT_PASSWORD": "x"},
        )
        assert "is not trusted" in refusal(start(url, flags[0]))
        assert "refused the login: Not authorized" in refusal(start(url, *flags, env=wrong))
        command = start(url, *flags, "--password-file=password").says("reading")
        peer.send(timed(300)[0])
        assert len(peer.under(SCORES, 300)) == 300
        command.stop()  # or it would write to the log that the next one has
    assert "s3cret" not in (tmp_path / "log").read_text()
    assert "cannot be reached" in refusal(start(url, "--state=other"))


def test_a_refused_subscription(tmp_path, start):
    plugin = next(Path("/usr/lib").glob("*/mosquitto_dynamic_security.so"), None)
    if not plugin:
        pytest.skip("it needs Mosquitto's dynamic security plugin")
    (tmp_path / "acl.json").write_text(json.dumps({"defaultACLAccess": {"subscribe": False}}))
    more = f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {tmp_path}/acl.json"
    with Mosquitto(tmp_path, more) as broker:
        line = refusal(start(f"127.0.0.1:{broker.other_port}"))
    assert "refused the subscription to 'plant/+'" in line


TELEGRAF = {
    "fields": {"used": 3},
    "name": "disk",
    "tags": {"host": "h", "path": "sda"},
    "timestamp": 9,
}


@pytest.mark.parametrize(
    ("payload", "name", "fields"),
    [
        (b" 21,5\r\n", "t", [{"t": 21.5}]),
        (b"ON", "t", [{"t": 1.0}]),
        (b"true", "t", [{"t": 1.0}]),
        (b"[1, 2]", "t", [{"t.0": 1, "t.1": 2}]),
        ({"value": 2, "unit": "C", "ts": 5}, "t", [{"ts": 5, "t": 2}]),
        ({"x": 2, "y": 3}, "t", [{"t.x": 2, "t.y": 3}]),
        ({"Time": "a", "ENERGY": {"Power": 7}}, None, [{"Time": "a", "ENERGY.Power": 7}]),
        (TELEGRAF, "disk", [{"disk.sda.used": 3, "timestamp": 9}]),
        ({"metrics": [TELEGRAF] * 2}, None, [{"disk.sda.used": 3, "timestamp": 9}] * 2),
        (b"Online", "LWT", []),
    ],
)
def test_payloads(payload, name, fields):
    payload = json.dumps(payload).encode() if isinstance(payload, dict) else payload
    assert fields_in(payload, name, Layout(ignore="LWT")) == fields


def test_topics():
    assert Pattern("{key}/+/{key}/{name}/#").match("a/x/b/t") == ("a/b", "t")
    assert Pattern("a.b/{key}").match("axb/k") is Pattern("a/{key}").match("a/k/set") is None
    assert Outlet("", "out/{key}").of("a+#\0\uffff") == "out/a%2B%23%00%EF%BF%BF"
    assert Topics(["{key}/{name}"]).filters == ["+/+"]  # which has the control topic too
    with pytest.raises(ValueError, match="overlap"):
        Topics(["z/{key}", "z/+/#"])
    for text in ("plant/x{key}", "#/a", "plant/{id}", ""):
        with pytest.raises(ValueError, match="whole level"):
            Pattern(text)


def test_a_journal_is_read_up_to_an_unfinished_write(tmp_path, caplog):
    path, entries = tmp_path / "journal", [Entry(0, n, 5, 6, "k", None, b"1") for n in (1, 2, 3)]
    journal = Journal(path)
    journal.append(entries[:1])
    journal.append(entries[1:])
    path.write_bytes(path.read_bytes()[:-1])
    assert list(journal.read()) == entries[:1] and "unfinished" in caplog.text
    journal.append(entries[1:])
    assert list(journal.read()) == entries
