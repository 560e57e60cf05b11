"""Kill, restart and rebalance workers at random, then compare their output with a calm run's."""

import argparse
import logging
import random
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from examples.local_broker import LocalBroker
from tests import synthetic
from tests.connectors.kafka.rig import Rig, wait_for

KEYS, PARTITIONS, ROWS_AN_EVENT = 8, 4, 40


def faulty_feeds(n_rows: int, seed: int) -> dict[str, Any]:
    rng, feeds = np.random.default_rng(seed), {}
    for k in range(KEYS):
        X = synthetic.panel(seed + k, n_rows, 4)
        for start in range(300, n_rows - 100, 300):
            X[start + rng.integers(200) :][: rng.integers(1, 60), rng.integers(4)] += 10
        feeds[f"pump-{k}"] = synthetic.rows(X, list("abcd"))
    return feeds


class Crew:
    """Two workers with fixed ids, which may be killed, and a third that comes and goes."""

    def __init__(self, rig: Rig, flags: list[str]) -> None:
        self.rig, self.flags = rig, flags
        self.workers: dict[str, Any] = {}
        for name in "ab":
            self.start(name)

    def start(self, name: str) -> None:
        fixed = [] if name == "guest" else [f"--client-option=group_instance_id={name}"]
        joined = self.rig.log().count("joining the group")
        self.workers[name] = self.rig.start(*self.flags, *fixed)
        wait_for(lambda: self.rig.log().count("joining the group") > joined)

    def kill(self, name: str) -> None:
        self.workers[name].kill()
        self.workers[name].wait()
        self.start(name)

    def restart(self, name: str) -> None:
        self.rig.stop(self.workers[name])
        self.start(name)

    def rebalance(self, _: str) -> None:
        if guest := self.workers.pop("guest", None):
            self.rig.stop(guest)
        else:
            self.start("guest")


def soak(rig: Rig, n_events: int, seed: int, once: bool) -> None:
    rng, data = random.Random(seed), faulty_feeds(n_events * ROWS_AN_EVENT, seed)
    flags = ["--checkpoint-interval=1s", f"--incident-topic={rig.incidents}"]
    crew, done = Crew(rig, flags + ["--exactly-once"] * once), Counter[str]()
    for i in range(n_events):
        calm = rng.uniform(0, 4)
        for start in range(i * ROWS_AN_EVENT, (i + 1) * ROWS_AN_EVENT, 4):
            time.sleep(calm / 10)
            rig.send_feeds(data, start, start + 4)
        assert all(worker.poll() is None for worker in crew.workers.values()), "a worker has exited"
        event = rng.choice([crew.kill, crew.kill, crew.restart, crew.rebalance])
        event(rng.choice("ab"))
        done[event.__name__] += 1
    rig.check(data, once)
    rig.check_incidents(data, once)
    print(
        f"{dict(done)}, {rig.log().count('writing from offset')} takeovers of a partition:",
        f"{len(rig.read())} records of {KEYS * n_events * ROWS_AN_EVENT} rows and",
        f"{len(rig.read(rig.incidents, 1))} incident events equal those of an undisturbed run",
    )


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--events", type=int, default=200)
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--exactly-once", action="store_true")
    arguments = options.parse_args()
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalBroker(Path(folder, "broker")) as broker,
        closing(Rig(broker.address, PARTITIONS, Path(folder))) as rig,
    ):
        try:
            soak(rig, arguments.events, arguments.seed, arguments.exactly_once)
        except AssertionError:
            print(rig.log())
            raise


if __name__ == "__main__":
    main()
