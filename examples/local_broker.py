"""Start a throwaway Kafka broker on loopback. The tests use it too.

    python examples/local_broker.py TOPIC...

With Java 17 and Maven it is Apache Kafka, whose jars are fetched once into the user's cache folder.
Otherwise it is noida-db, a lenient imitation that comes with the `test` extra.
"""

import base64
import hashlib
import importlib.util
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

from filelock import FileLock
from kafka import KafkaAdminClient

_POM = Path(__file__).with_name("kafka-pom.xml")
_PROTOCOLS = "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL"
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@cache
def has_java() -> bool:
    if not (shutil.which("java") and shutil.which("mvn")):
        return False
    said = subprocess.run(["java", "-version"], capture_output=True, text=True).stderr
    return bool(found := re.search(r'version "(\d+)', said)) and int(found[1]) >= 17


def java(main_class: str, *arguments: Any) -> list[str]:
    """Return the command that runs one of Apache Kafka's programs."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "streamdpc")
    jars = home / f"kafka-{hashlib.sha256(_POM.read_bytes()).hexdigest()[:8]}"
    home.mkdir(parents=True, exist_ok=True)
    with FileLock(home / "kafka.lock"):
        if not jars.exists():
            print("fetching Apache Kafka with Maven", file=sys.stderr)
            flags = "-DincludeScope=runtime", f"-DoutputDirectory={jars}-part"
            subprocess.run(["mvn", "-B", "-q", "-f", _POM, _COPY, *flags], check=True)
            Path(f"{jars}-part").rename(jars)
    lean = "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"  # it starts sooner so
    quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"
    return ["java", *lean, quiet, "-cp", f"{jars}/*", main_class, *map(str, arguments)]


class Server:
    """A broker's process, which can be stopped and started again."""

    def __init__(self, command: list[str], port: int, log: Path) -> None:
        self.command, self.port, self.log = command, port, log

    def start(self) -> None:
        with self.log.open("ab") as log:
            # In a session of its own, so that Ctrl-C stops its clients first.
            self.process = subprocess.Popen(
                self.command, stdout=log, stderr=log, start_new_session=True
            )

    def wait(self) -> None:
        deadline = time.monotonic() + 120
        while self.process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection(("127.0.0.1", self.port), 1):
                return
            time.sleep(0.1)
        raise RuntimeError(f"the broker did not start: {self.log.read_text()[-2000:]}")

    def stop(self, seconds: float = 30) -> None:
        """Kill it, unless it stops cleanly within that time."""
        self.process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(seconds)
        self.process.kill()
        self.process.wait()


class Cluster:
    def __init__(self, name: str, servers: list[Server]) -> None:
        self.name, self.servers = name, servers
        self.address = ",".join(f"127.0.0.1:{server.port}" for server in servers)

    def __enter__(self) -> Self:
        for server in self.servers:
            server.start()
        try:
            for server in self.servers:
                server.wait()
            KafkaAdminClient(bootstrap_servers=self.address, bootstrap_timeout_ms=60_000).close()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for server in self.servers:
            server.stop(0)


def apache_kafka(
    folder: Path,
    n_brokers: int = 1,
    settings: Mapping[str, Any] | None = None,
    secure_port: int | None = None,
    users: Sequence[str] = (),
) -> Cluster:
    """Each broker is a controller too. ``users``, as name:password, log in on ``secure_port``."""
    ports = [(free_port(), free_port()) for _ in range(n_brokers)]
    voters = ",".join(f"{i}@127.0.0.1:{port}" for i, (_, port) in enumerate(ports))
    name = "c" + base64.urlsafe_b64encode(uuid.uuid4().bytes).decode()[1:22]
    scram = "--add-scram=SCRAM-SHA-256=[name={},password={}]"
    logins = [scram.format(*user.split(":")) for user in users]
    servers = []
    for i, (port, controller) in enumerate(ports):
        listeners = f"PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{controller}"
        properties = {
            "process.roles": "broker,controller",
            "node.id": i,
            "controller.quorum.voters": voters,
            "controller.listener.names": "CONTROLLER",
            "listeners": listeners + f",SASL_SSL://127.0.0.1:{secure_port}" * bool(secure_port),
            "listener.security.protocol.map": _PROTOCOLS,
            "log.dirs": (folder / f"data-{i}").as_posix(),
            "auto.create.topics.enable": "false",
            "group.initial.rebalance.delay.ms": 0,
            "default.replication.factor": n_brokers,
            "min.insync.replicas": n_brokers // 2 + 1,
            "transaction.state.log.min.isr": n_brokers // 2 + 1,
        }
        for topic in ("offsets.topic", "transaction.state.log"):
            properties |= {f"{topic}.replication.factor": n_brokers, f"{topic}.num.partitions": 3}
        file = folder / f"broker-{i}.properties"
        properties |= settings or {}
        file.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
        prepare = java("kafka.tools.StorageTool", "format", "-t", name, "-c", file, *logins)
        subprocess.run(prepare, check=True, stdout=subprocess.DEVNULL)
        servers.append(Server(java("kafka.Kafka", file), port, folder / f"broker-{i}.log"))
    return Cluster("Apache Kafka", servers)


def noida(folder: Path) -> Cluster:
    spec, port = importlib.util.find_spec("noida_db"), free_port()
    if spec is None or not spec.submodule_search_locations:
        raise SystemExit("this needs Java 17 and Maven, or else pip install '.[test]'")
    binary = Path(spec.submodule_search_locations[0], "noida-db")
    binary.chmod(binary.stat().st_mode | 0o111)
    command = [binary, "start", "--only", "kafka", "--host", "127.0.0.1", "--kafka-port", port]
    command += ["--data-dir", folder / "data"]
    return Cluster("noida-db", [Server(list(map(str, command)), port, folder / "broker.log")])


def local_broker(folder: str | Path) -> Cluster:
    return (apache_kafka if has_java() else noida)(Path(folder))


def create_topics(address: str, *names: str, partitions: int = 1) -> None:
    with closing(KafkaAdminClient(bootstrap_servers=address)) as admin:
        topics = {name: {"num_partitions": partitions} for name in names}
        admin.create_topics(topics, wait_for_metadata=True)


if __name__ == "__main__":
    if not sys.argv[1:]:
        raise SystemExit("name the topics to create")
    with tempfile.TemporaryDirectory() as folder, local_broker(folder) as broker:
        create_topics(broker.address, *sys.argv[1:])
        print(f"{broker.name}: --bootstrap-servers {broker.address} (Ctrl-C stops it)", flush=True)
        with suppress(KeyboardInterrupt):
            threading.Event().wait()
