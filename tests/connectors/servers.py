"""Mosquitto and Prometheus on loopback, and the command as a process."""

import json
import os
import shutil
import signal
import subprocess
import threading

import pytest
from paho.mqtt import client as paho

from examples.local_broker import Server, free_port
from tests.connectors.kafka.rig import COMMAND, http_get, wait_for


def program(name):
    if path := shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin"):
        return path
    if os.environ.get("STREAMDPC_NEEDS_SERVERS"):
        pytest.fail(f"{name} is not installed")
    pytest.skip(f"it needs {name}, which is not installed")


class Mosquitto(Server):
    """The listener at `port` is open to all. ``more`` describes one at `other_port`."""

    def __init__(self, folder, more=""):
        port, self.other_port, self.clients = free_port(), free_port(), []
        lines = [
            "per_listener_settings true",
            "user root" * (os.getuid() == 0),
            f"persistence true\npersistence_location {folder}/\nmax_queued_messages 200000",
            "set_tcp_nodelay true",
            f"listener {port} 127.0.0.1\nallow_anonymous true",
            f"listener {self.other_port} 127.0.0.1\n{more}" * bool(more),
        ]
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        command = [program("mosquitto"), "-c", str(folder / "mosquitto.conf")]
        super().__init__(command, port, folder / "mosquitto.log")
        self.url = f"mqtt://127.0.0.1:{port}"

    def __enter__(self):
        self.start()
        self.wait()
        return self

    def __exit__(self, *_):
        for client in self.clients:
            client.disconnect()
            client.loop_stop()
        self.stop()

    def peer(self, *filters):
        self.clients.append(Peer(self.port, f"peer-{len(self.clients)}", filters))
        return self.clients[-1]


class Peer(paho.Client):
    """A device or a reader, with a persistent session."""

    def __init__(self, port, name, filters):
        super().__init__(paho.CallbackAPIVersion.VERSION2, name, clean_session=False)
        self.got, ready = [], threading.Event()
        self.on_message = lambda _, __, message: self.got.append((message.topic, message.payload))
        self.on_subscribe = lambda *_: ready.set()
        self.reconnect_delay_set(1, 1)
        self.connect("127.0.0.1", port)
        self.loop_start()
        self.subscribe([(topic, 1) for topic in filters or ["nothing"]])
        assert ready.wait(20)

    def send(self, messages, retain=False):
        """Publish (topic, value) pairs, and wait until the broker has them."""
        wait_for(self.is_connected)
        for topic, value in messages:
            payload = json.dumps(value) if isinstance(value, dict) else value
            sent = self.publish(topic, payload, 1, retain)
        sent.wait_for_publish(60)

    def under(self, prefix, at_least=0):
        """Return the distinct payloads under a topic, once there are that many."""

        def found():
            payloads = dict.fromkeys(p for topic, p in list(self.got) if topic.startswith(prefix))
            return len(payloads) >= at_least and [list(map(json.loads, payloads))]

        return wait_for(found)[0]

    def statuses(self):
        return [payload.decode() for topic, payload in self.got if topic == "streamdpc/status"]


class Prometheus(Server):
    """``samples`` has, by metric and labels, the (seconds, value) pairs that it starts with."""

    def __init__(self, folder, samples=(), config="", *flags):
        port, data = free_port(), folder / "data"
        (folder / "prometheus.yml").write_text(config)
        if samples:
            lines = [f"{name} {v!r} {t}" for name, own in sorted(samples.items()) for t, v in own]
            (folder / "samples").write_text("\n".join([*lines, "# EOF\n"]).replace("nan", "NaN"))
            load = ["tsdb", "create-blocks-from", "openmetrics", "--max-block-duration=500h"]
            subprocess.run([program("promtool"), *load, "-q", folder / "samples", data], check=True)
        flags += (f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={data}")
        flags += (f"--web.listen-address=127.0.0.1:{port}", "--storage.tsdb.retention.time=1y")
        super().__init__([program("prometheus"), *flags], port, folder / "prometheus.log")
        self.url = f"http://127.0.0.1:{port}"

    def __enter__(self):
        self.start()
        self.wait()
        wait_for(lambda: http_get(self.port, "/-/ready")[0] in (200, 401))
        return self

    def __exit__(self, *_):
        self.stop()


class Command:
    """`streamdpc` as a process, whose standard error is added to the file `log`."""

    def __init__(self, folder, *arguments, env=None):
        self._log = folder / "log"
        self._start = self._log.stat().st_size if self._log.exists() else 0
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                [*COMMAND, *map(str, arguments)],
                stderr=log,
                cwd=folder,
                env=os.environ | (env or {}),
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        print(self.log)

    @property
    def log(self):
        return self._log.read_bytes()[self._start :].decode()

    def says(self, text, times=1):
        wait_for(lambda: self.process.poll() is not None or self.log.count(text) >= times)
        assert self.log.count(text) >= times, self.log
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(40) == 0, self.log


def metric(port, name):
    lines = http_get(port, "/metrics")[1].splitlines()
    return sum(float(line.split()[-1]) for line in lines if line.startswith(f"streamdpc_{name}"))
