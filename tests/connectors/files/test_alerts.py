"""Messages, against mail, HTTP and Alertmanager servers on loopback."""

import json
import shutil
import socket
import subprocess
import sys
import threading
from dataclasses import replace
from email import message_from_bytes, policy
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.request import urlopen

import pandas as pd
import pytest
from aiosmtpd.controller import Controller

from streamdpc import Incident
from streamdpc_connectors.alerts import outbox, silence
from streamdpc_connectors.alerts.outbox import Outbox
from tests.connectors.kafka.rig import wait_for

STATE = "--state=pump.state"
CHANNELS = [{"name": "flow", "share": 1.0, "observed": 1.0, "expected": 2.0}]
MAJOR = Incident("a/1", "a", "open", 5, 9, 5, 0.9, "shift", CHANNELS, 5, 4.0, None, "major", 5)


def unused_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture
def today(plant):
    """The plant's rows up to now. A fault lasts from row 1950 to 2100."""
    times = pd.date_range(end=pd.Timestamp.now("UTC").floor("s"), periods=3000, freq="1s")
    return plant.set_axis(times.rename("time")).drop(times[1000])


@pytest.fixture
def hook():
    got = SimpleNamespace(bodies=[], logins=[], status=200)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if got.status == 200:
                got.bodies.append(body)
                got.logins.append(self.headers["Authorization"])
            self.send_response(got.status)
            self.end_headers()

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        got.url = f"http://me:s3cret@127.0.0.1:{server.server_port}/s3cret"
        yield got
        server.shutdown()


@pytest.fixture
def mail():
    class Handler:
        async def handle_DATA(self, server, session, envelope):
            got.letters.append(message_from_bytes(envelope.content, policy=policy.default))
            return "250 OK"

    server = Controller(Handler(), hostname="127.0.0.1", port=unused_port())
    place = f"127.0.0.1:{server.port}?from=a@example.com&to=b@example.com&format=text"
    got = SimpleNamespace(letters=[], url=f"mailto://{place}")
    server.start()
    yield got
    server.stop()


def test_a_major_incident_is_posted_once_when_raised_and_once_when_closed(cli, today, hook):
    for stop in (2000, 2050, 2050, 3000):
        cli("score", today[:stop], STATE, f"--webhook={hook.url}")
    opened, closed = hook.bodies
    assert (opened["state"], closed["state"], opened["id"]) == ("open", "closed", closed["id"])
    assert opened["text"].startswith("current read") and "now over" in closed["text"]
    assert hook.logins[0] == "Basic bWU6czNjcmV0"


def test_an_old_incident_calls_nobody(cli, plant, hook):
    assert "ended before --notify-within" in cli("score", plant, f"--webhook={hook.url}").stderr
    assert not hook.bodies
    cli("score", plant, f"--webhook={hook.url}", "--notify-within=99999d")
    assert hook.bodies


def test_a_message_waits_for_its_receiver_and_no_secret_is_kept(cli, today, hook, monkeypatch):
    monkeypatch.setenv("STREAMDPC_WEBHOOK", hook.url)
    hook.status = 503
    said = cli("score", today, STATE, "--report=r.html").stderr
    assert "it answered 503" in said and "wait in pump.state.outbox" in said
    assert "s3cret" not in said
    assert not [path for path in Path().iterdir() if b"s3cret" in path.read_bytes()]
    hook.status = 200
    cli("score", today, STATE)
    assert [body["state"] for body in hook.bodies] == ["closed"]


def test_the_queue_is_bounded_and_counts_what_it_drops(hook, monkeypatch):
    monkeypatch.setattr(outbox, "_MOST_QUEUED", 3)
    box = Outbox(webhook=hook.url)
    box.tell([replace(MAJOR, id=str(i)) for i in range(5)] + [replace(MAJOR, severity="minor")])
    box.start()
    box.close()
    assert ([body["id"] for body in hook.bodies], box.dropped) == (["2", "3", "4"], 2)


def test_a_storm_is_one_letter_and_names_stay_text(mail):
    box = Outbox(mail.url)
    box.start()
    box.tell(replace(MAJOR, id=str(i), key=f"<!channel>\r\nBcc: x@y {i}") for i in range(40))
    box.close()
    (letter,) = mail.letters
    assert letter["Subject"] == "streamdpc: 40 major incidents, 40 still open"
    body = letter.get_content()
    assert "flow read 1.00, expected 2.00" in body and "And 30 more" in body
    assert "<!" not in body and "\nBcc" not in body


def test_a_trial_message_and_bad_urls(cli, mail, plant):
    cli("notify", mail.url)
    assert mail.letters[0]["Subject"] == "streamdpc: a trial"
    dead = f"json://127.0.0.1:{unused_port()}/s3cret"
    for words in (
        ["notify", dead],
        ["notify", "s3cret"],
        ["score", plant, "--webhook=ftp://s3cret"],
    ):
        assert "s3cret" not in cli(*words, fails=True).stderr


@pytest.mark.skipif(not shutil.which("prometheus-alertmanager"), reason="needs Alertmanager")
def test_alertmanager_fires_and_resolves(cli, today, tmp_path):
    (tmp_path / "config").write_text("route: {receiver: none}\nreceivers: [{name: none}]\n")
    address = f"127.0.0.1:{unused_port()}"
    flags = "--config.file=config", "--storage.path=store", "--cluster.listen-address="

    def alerts():
        try:
            return [json.load(urlopen(f"http://{address}/api/v2/alerts"))]
        except OSError:
            return None

    command = ["prometheus-alertmanager", *flags, f"--web.listen-address={address}"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:
        try:
            wait_for(alerts, 20)
            for stop in (2000, 2050):
                rows = cli("score", today[:stop], STATE, f"--alertmanager=http://{address}").rows
                ((alert,),) = alerts()
                assert alert["labels"]["incident"] == rows.incident.iloc[-1]
            cli("score", today, STATE, f"--alertmanager=http://{address}")
            assert alerts() == [[]]
        finally:
            server.terminate()


def test_a_stream_that_stops_and_comes_back(hook, monkeypatch):
    monkeypatch.setattr("streamdpc_connectors.streams.idleness.LEAST_SILENCE_SECONDS", 0.4)
    box = Outbox(webhook=hook.url)
    box.start()
    watch = silence.Watch(box)
    for _ in range(5):
        watch.hear("a")
    wait_for(lambda: hook.bodies, 20)
    watch.hear("a")
    wait_for(lambda: len(hook.bodies) > 1, 20)
    watch.close()
    box.close()
    assert [body["state"] for body in hook.bodies[:2]] == ["open", "closed"]
    assert hook.bodies[0]["text"].startswith("a: no rows came. Since ")


def test_a_live_pipe_calls_while_it_is_still_open(today, hook):
    command = [sys.executable, "-m", "streamdpc_connectors", "score", "-", "--webhook", hook.url]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as process:
        process.stdin.write(today[:2000].to_csv().encode())
        process.stdin.flush()
        wait_for(lambda: hook.bodies, 300)
    assert [body["state"] for body in hook.bodies] == ["open", "closed"]
