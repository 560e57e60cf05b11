"""One worker with many keys: its memory, its longest pause, and the time that a restart takes."""

import argparse
import logging
import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import orjson

from benchmarks.common import as_dicts, table
from examples.local_broker import free_port, local_broker
from tests.connectors.kafka.rig import Rig, http_get, wait_for

PARTITIONS, CHANNELS = 4, 8
ROWS_A_ROUND = 5
FLAGS = ["--checkpoint-interval=4m"]


def send(rig: Rig, n_keys: int, n_rows: int, seed: int) -> None:
    rng, mix = np.random.default_rng(seed), np.random.default_rng(0).normal(size=(2, CHANNELS))
    for minute in range(seed, seed + n_rows):
        X = rng.normal(size=(n_keys, 2)) @ mix + rng.normal(size=(n_keys, CHANNELS))
        for k, x in enumerate(as_dicts(X.round(3))):
            value = orjson.dumps(x | {"time": 1_700_000_000 + 60 * minute})
            rig.send(value, f"unit-{k}", k % PARTITIONS)
        rig.producer.flush()


class Watched:
    """A worker, seen through its metrics and the system's own accounts."""

    def __init__(self, rig: Rig) -> None:
        self.port = free_port()
        self.began, self.longest_pause = time.monotonic(), 0.0
        self.process = rig.start(f"--metrics-port={self.port}", *FLAGS, settings={})

    def metric(self, name: str) -> float:
        found = re.findall(
            rf"^streamdpc_{name}\b\S* (\S+)$", http_get(self.port, "/metrics")[1], re.M
        )
        return sum(map(float, found))

    def await_rows(self, count: int) -> float:
        """Return the seconds since its start."""
        while self.metric("rows_total") < count:
            assert self.process.poll() is None, "the worker has stopped"
            if self.metric("streams"):
                self.longest_pause = max(self.longest_pause, self.metric("seconds_since_poll"))
            time.sleep(0.2)
        return time.monotonic() - self.began

    def peak_gigabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1e6

    def stop(self) -> float:
        began = time.monotonic()
        self.process.terminate()
        assert self.process.wait() == 0
        return time.monotonic() - began


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--keys", type=int, default=10_000)
    options.add_argument("--rows", type=int, default=320, help="of each key")
    arguments = options.parse_args()
    n_keys, n_rows = arguments.keys, arguments.rows
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    with (
        tempfile.TemporaryDirectory() as folder,
        local_broker(folder) as broker,
        closing(Rig(broker.address, PARTITIONS, Path(folder))) as rig,
        ThreadPoolExecutor(1) as pool,
    ):
        first = Watched(rig)
        try:
            for done in range(0, n_rows, ROWS_A_ROUND):
                sending = pool.submit(send, rig, n_keys, min(ROWS_A_ROUND, n_rows - done), done)
                first.await_rows(n_keys * done)
                sending.result()
            first.await_rows(n_keys * n_rows)
            wait_for(lambda: first.metric("streams") == n_keys)  # gauges lag the counters
            memory, stopping = first.peak_gigabytes(), first.stop()
            send(rig, n_keys, 1, n_rows)
            second = Watched(rig)
            restart = second.await_rows(n_keys)
        except AssertionError:
            print(rig.log())
            raise
        figures = {
            "peak memory": f"{memory:.1f} GB",
            "longest time between polls": f"{first.longest_pause:.1f} s",
            "a clean stop, with its checkpoints": f"{stopping:.0f} s",
            "from a restart to each key's next record": f"{restart:.0f} s",
            "peak memory in the restart": f"{second.peak_gigabytes():.1f} GB",
        }
        table([f"{n_keys:,} keys of {CHANNELS} channels", "measured"], figures.items())


if __name__ == "__main__":
    main()
