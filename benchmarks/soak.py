"""Apply random faults to three brokers and their workers, then compare with an undisturbed run.

Three groups share the cluster and its faults: workers in each mode, and Quix applications.
"""

import argparse
import logging
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from itertools import count
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from kafka import errors

from examples.local_broker import Cluster, Server, apache_kafka, create_topics
from tests import synthetic
from tests.connectors.kafka.rig import QUIX_APP, Rig, wait_for

PARTITIONS, MOST_PARTITIONS, ROWS_A_FAULT = 12, 16, 20
MODES = "at least once", "exactly once", "Quix"


def faulty_feeds(n_rows: int, seed: int) -> dict[str, Any]:
    """There is one for each partition."""
    rng, feeds = np.random.default_rng(seed), {}
    for k in range(MOST_PARTITIONS):
        X = synthetic.panel(seed + k, n_rows, 4)
        for start in range(100, n_rows - 100, 300):
            X[start + rng.integers(200) :][: rng.integers(1, 60), rng.integers(4)] += 10
        feeds[f"pump-{k}"] = synthetic.rows(X, list("abcd"))
    return feeds


class Crew:
    """One group, with its own topics. Two workers have fixed ids, and the others have none."""

    def __init__(self, mode: str, cluster: Cluster, folder: Path, data: dict[str, Any]) -> None:
        folder.mkdir()
        self.mode, self.rig = mode, Rig(cluster.address, PARTITIONS, folder)
        # Quix cannot take a partition that its changelog lacks.
        self.data = dict(list(data.items())[: PARTITIONS if mode == "Quix" else None])
        self.sent = dict.fromkeys(self.data, 0)
        self.workers: dict[str, Any] = {}
        create_topics(cluster.address, self.rig.incidents)
        for name in "a" if mode == "Quix" else "abc":
            self.start(name)

    def start(self, name: str) -> None:
        rig = self.rig
        if self.mode == "Quix":
            topics = rig.input, rig.output, rig.incidents
            arguments = [rig.address, *topics, rig.group, name, str(rig.folder / name)]
            self.workers[name] = rig.spawn([sys.executable, "-c", QUIX_APP, *arguments, "once"])
            return
        flags = ["--checkpoint-interval=10s", f"--incident-topic={rig.incidents}"]
        flags += [f"--client-option=group_instance_id={name}"] * (name in "ab")
        flags += ["--exactly-once"] * (self.mode == "exactly once")
        self.workers[name] = rig.start(*flags, "--client-option=heartbeat_interval_ms=1000")

    def feed(self, stop: int) -> None:
        for partition, (key, rows) in enumerate(list(self.data.items())[: self.rig.partitions]):
            for row in rows[self.sent[key] : stop]:
                self.rig.send(row, key, partition)
            self.sent[key] = stop

    def add_partition(self) -> None:
        rig = self.rig
        if rig.partitions < len(self.data):
            with rig.admin() as admin:
                admin.create_partitions({rig.input: rig.partitions + 1})
            rig.producer.flush()
            rig.producer.close()
            time.sleep(2)
            rig.producer = type(rig.producer)(bootstrap_servers=rig.address)
            rig.partitions += 1

    def has_caught_up(self) -> bool:
        for name in [name for name, worker in self.workers.items() if worker.poll() is not None]:
            assert self.mode == "Quix", f"worker {name} of {self.mode} has exited"
            self.start(name)  # Quix exits when a transaction fails, and counts on being restarted
        with suppress(errors.KafkaError), self.rig.admin() as admin:
            offsets = admin.list_group_offsets(self.rig.group)[self.rig.group]
            return sum(it.offset for it in offsets.values()) >= sum(self.sent.values())
        return False

    def catch_up(self) -> None:
        began = time.monotonic()
        for tries in count(1):
            if self.has_caught_up():
                return
            assert time.monotonic() < began + 300, f"{self.mode} does not catch up"
            if self.mode == "Quix" and tries % 30 == 0:  # its client can hang once a broker is lost
                self.workers["a"].kill()
            time.sleep(1)

    def check(self) -> str:
        rig, once = self.rig, self.mode != "at least once"
        rig.check(self.data, once)
        rig.check_incidents(self.data, once)
        counts = len(rig.read()), sum(self.sent.values()), len(rig.read(rig.incidents, 1))
        return "{} records of {} rows, and {} incident events".format(*counts)


class Soak:
    def __init__(self, cluster: Cluster, crews: list[Crew], seed: int, log: TextIO) -> None:
        self.log, self.cluster, self.crews, self.rng = log, cluster, crews, random.Random(seed)
        self.rows, self.feeding, self.done = 0, threading.Lock(), Counter[str]()
        self.faults: dict[Callable[[], None], int] = {
            self.kill_a_worker: 5,
            self.freeze_a_worker: 3,
            self.restart_a_worker: 3,
            self.add_or_remove_a_worker: 2,
            self.kill_a_broker: 2,
            self.freeze_a_broker: 2,
            self.restart_a_broker: 1,
            self.add_a_partition: 1,
        }

    def feed(self, stop: int, seconds: float) -> None:
        """Send the rows up to ``stop``, spread over this time."""
        pause = seconds / max(stop - self.rows, 1)
        while self.rows < stop:
            self.rows += 1
            with self.feeding:
                for crew in self.crews:
                    crew.feed(self.rows)
            time.sleep(pause)

    def _victims(self, with_quix: bool = False) -> list[tuple[Crew, str]]:
        name = self.rng.choice("abc")
        crews = (crew for crew in self.crews if with_quix or crew.mode != "Quix")
        return [(crew, name) for crew in crews if name in crew.workers]

    def kill_a_worker(self) -> None:
        loses_disk = self.rng.random() < 0.3
        for crew, name in self._victims(with_quix=True):
            crew.workers[name].kill()
            crew.workers[name].wait()
            if loses_disk:
                shutil.rmtree(crew.rig.folder / name, ignore_errors=True)
            crew.start(name)

    def _freeze(self, processes: list[Any]) -> None:
        """Up to longer than a session, of a worker in its group or of a broker in its cluster."""
        for process in processes:
            process.send_signal(signal.SIGSTOP)
        time.sleep(self.rng.uniform(1, 14))
        for process in processes:
            process.send_signal(signal.SIGCONT)

    def freeze_a_worker(self) -> None:
        self._freeze([crew.workers[name] for crew, name in self._victims()])

    def _stop(self, victims: list[tuple[Crew, str]]) -> None:
        for crew, name in victims:
            crew.workers[name].terminate()
        for crew, name in victims:
            code = crew.workers.pop(name).wait(90)
            # One that is told to stop while it waits for a lost broker may give up, and says so.
            self.done["stops that gave up"] += code == 1
            assert code in (0, -signal.SIGTERM) or (
                code == 1 and "the worker has hung" in crew.rig.log()[-20_000:]
            ), f"worker {name} of {crew.mode} ended with {code}"

    def restart_a_worker(self) -> None:
        self._stop(victims := self._victims())
        for crew, name in victims:
            crew.start(name)

    def add_or_remove_a_worker(self) -> None:
        for crew in (crew for crew in self.crews if crew.mode != "Quix"):
            if "guest" in crew.workers:
                self._stop([(crew, "guest")])
            else:
                crew.start("guest")

    def add_a_partition(self) -> None:
        self._broker()
        with self.feeding:
            for crew in self.crews:
                crew.add_partition()

    def _broker(self) -> Server:
        """Once all replicas are in step, pick a group's coordinator or an input's leader."""
        rig, is_coordinator = self.rng.choice(self.crews).rig, self.rng.random() < 0.5
        partition = self.rng.randrange(PARTITIONS)
        for server in self.cluster.servers:  # one that was just killed still counts as in step
            server.wait()

        def pick() -> Server | None:
            with suppress(errors.KafkaError), rig.admin() as admin:
                topics = {topic["name"]: topic["partitions"] for topic in admin.describe_topics()}
                if all(len(p["isr_nodes"]) == 3 for each in topics.values() for p in each):
                    places = topics["__consumer_offsets" if is_coordinator else rig.input]
                    index = _java_hash(rig.group) % len(places) if is_coordinator else partition
                    leaders = {p["partition_index"]: p["leader_id"] for p in places}
                    return self.cluster.servers[leaders[index]]
            time.sleep(0.5)
            return None

        return wait_for(pick, 240)

    def kill_a_broker(self) -> None:
        (server := self._broker()).stop(0)
        server.start()

    def restart_a_broker(self) -> None:
        (server := self._broker()).stop(60)
        server.start()

    def freeze_a_broker(self) -> None:
        self._freeze([self._broker().process])

    def catch_up(self) -> None:
        self._broker()
        for crew in self.crews:
            crew.catch_up()

    def run(self, n_faults: int) -> None:
        done, began = self.done, time.monotonic()
        self.feed(ROWS_A_FAULT, 0)
        self.catch_up()
        for i in range(1, n_faults + 1):
            (fault,) = self.rng.choices(list(self.faults), list(self.faults.values()))
            seconds = self.rng.uniform(1, 5)
            feeder = threading.Thread(target=self.feed, args=((i + 1) * ROWS_A_FAULT, seconds))
            feeder.start()
            time.sleep(self.rng.uniform(0, seconds))
            print(time.strftime("%T"), fault.__name__, file=self.log, flush=True)
            fault()
            feeder.join()
            done[fault.__name__.replace("_", " ")] += 1
            if i % 10 == 0:  # faults may overlap, but the workers must get over them
                self.catch_up()
                print(f"{i} faults, {time.monotonic() - began:.0f} s", flush=True)
        for _ in range(MOST_PARTITIONS - self.crews[0].rig.partitions):
            self.add_a_partition()
        for crew in self.crews:
            crew.feed(self.rows)
        self.catch_up()
        print(dict(done))
        for crew in self.crews:
            print(f"{crew.mode}: {crew.check()}, as in an undisturbed run", flush=True)


def _java_hash(text: str) -> int:
    """Kafka places a group by this."""
    total = sum(ord(c) * 31**i for i, c in enumerate(reversed(text))) % 2**32
    return min(total, 2**32 - total)


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--faults", type=int, default=200)
    options.add_argument("--seed", type=int, default=0)
    arguments = options.parse_args()
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    folder = Path(tempfile.mkdtemp(prefix="soak-"))
    print(f"the logs are in {folder}, and stay there if the soak fails", flush=True)
    data = faulty_feeds((arguments.faults + 1) * ROWS_A_FAULT, arguments.seed)
    with ExitStack() as stack:
        cluster, crews = stack.enter_context(apache_kafka(folder, 3)), []
        for mode in MODES:
            crews.append(Crew(mode, cluster, folder / mode, data))
            stack.enter_context(closing(crews[-1].rig))
        log = stack.enter_context((folder / "faults").open("w"))
        Soak(cluster, crews, arguments.seed, log).run(arguments.faults)
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
