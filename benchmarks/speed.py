"""Speed and memory, each as a ratio to a peer measured in turn with it."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import PEERS, as_dicts, load, parser, row_loop, table
from streamdpc import DPC, SDPC, DPCDetector
from streamdpc.engine.fitting import carried_factors
from streamdpc.engine.model.components import cold_components, warm_components
from streamdpc.engine.model.scaling import standardize

ROWS = 20_000
START, STEP = datetime(2024, 1, 1), timedelta(minutes=1)
TIMES = [START + i * STEP for i in range(ROWS)]
COMMAND = [sys.executable, "-m", "streamdpc_connectors"]
FIRST_VERDICT = """
import random, streamdpc
detector = streamdpc.DPCDetector()
for _ in range(301):
    x = {key: random.random() for key in "abcd"}
    verdict = detector.explain_one(x)
    detector.learn_one(x)
"""
Rows = Iterator[list[Any]]
run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def feeds(data: Path) -> list[np.ndarray]:
    """Normal rows only, run to and fro: a held fault needs no refits, and would flatter us."""
    stretches = {"skab/valve1-14": 560, "smd/machine-2-1": 6000, "tep/d01": 1120}
    parts = (load(data / f"{name}.csv.gz")[:n, :-1] for name, n in stretches.items())
    return [np.resize(np.vstack([X, X[::-1]]), (ROWS, X.shape[1])) for X in parts]


def in_turn(*jobs: Callable[[], Any], rounds: int = 9) -> np.ndarray:
    """Return each job's time, as its median ratio to the first job in the same round.

    A shared machine changes pace from one second to the next, which best times would not cancel.
    """
    times = np.empty((rounds, len(jobs)))
    for i, j in np.ndindex(times.shape):
        began = perf_counter()
        jobs[j]()
        times[i, j] = perf_counter() - began
    return np.median(times / times[:, :1], axis=0) * np.median(times[:, 0])


def loop(make: Callable[[], Any], rows: list[dict[str, float]]) -> None:
    row_loop(make(), rows)


def trees(rows: list[dict[str, float]]) -> None:
    loop(PEERS["HalfSpaceTrees"], rows)


def timed_loop(rows: list[dict[str, float]]) -> None:
    detector = DPCDetector()
    for x, t in zip(rows, TIMES, strict=False):
        detector.score_one(x, t)
        detector.learn_one(x, t)


def stamps_of(n: int) -> np.ndarray:
    return np.datetime64(START, "s") + np.arange(n) * np.timedelta64(STEP.seconds, "s")


def block(X: np.ndarray, **settings: Any) -> None:
    DPCDetector(**settings).process_many(X, times=stamps_of(len(X)))


def slowest(rows: list[dict[str, float]]) -> float:
    detector, times = DPCDetector(), []
    for x, t in zip(rows, TIMES, strict=True):
        began = perf_counter()
        detector.score_one(x, t)
        detector.learn_one(x, t)
        times.append(perf_counter() - began)
    return float(np.quantile(times, 0.999))


def streaming(data: Path) -> None:
    names = [*PEERS, "`score_one` + `learn_one`", "`process_many`", "the same, `robust=False`"]
    names.append("`process_many`, 1% of cells missing")
    columns = []
    for X in feeds(data):
        rows, few = as_dicts(X), 2000
        holed = np.where(np.random.default_rng(0).random(X.shape) < 0.01, np.nan, X)
        jobs = [partial(loop, make, rows[:few]) for make in PEERS.values()]
        jobs += [
            partial(timed_loop, rows),
            partial(block, X),
            partial(block, X, robust=False),
            partial(block, holed),
        ]
        tails: list[float] = []
        jobs.append(lambda rows=rows, tails=tails: tails.append(slowest(rows)))
        times = in_turn(*jobs, rounds=15)[:-1] / ([few] * 3 + [ROWS] * 4)
        tail = np.median(tails)
        columns.append([f"{1e6 * t:.1f} µs, {times[0] / t:.1f}x" for t in times])
        columns[-1].append(f"{1e6 * tail:.0f} µs, {tail / times[0]:.0f} of its rows")
    names.append("99.9th percentile row")
    table(
        ["A row, and against HalfSpaceTrees", "8 channels", "38", "52"],
        zip(names, *columns, strict=True),
    )


def fits(data: Path) -> Rows:
    Z = load(data / "panels/synth_T1000_m50_k5.csv.gz")
    svd, plain, robust = in_turn(
        partial(np.linalg.svd, Z, full_matrices=False),
        partial(DPC().fit, Z),
        partial(SDPC().fit, Z),
    )
    yield ["`DPC.fit` over a thin SVD", f"{plain / svd:.1f} ({1e3 * plain:.0f} ms)"]
    yield ["`SDPC.fit` over `DPC.fit`", f"{robust / plain:.1f}"]

    # What a fit does besides sweeping cancels in the difference.
    jobs = [
        partial(DPC(tol=0, max_iter=n).fit, P) for P in (Z, np.tile(Z, (10, 1))) for n in (1, 6)
    ]
    short_1, short_6, long_1, long_6 = in_turn(*jobs, rounds=25)
    yield [
        "A sweep of 10,000 rows over one of 1,000",
        f"{(long_6 - long_1) / (short_6 - short_1):.1f}",
    ]

    rng = np.random.default_rng(0)
    wide = np.hstack([np.tile(Z, (5, 1)) + rng.normal(size=(5000, 50)) for _ in range(10)])
    narrow_time, wide_time = in_turn(
        *(partial(timed_loop, as_dicts(X)) for X in (wide[:, :50], wide)), rounds=3
    )
    yield ["A row of 500 channels over one of 50", f"{wide_time / narrow_time:.1f}"]

    detector = DPCDetector()
    detector.process_many(feeds(data)[2][:2000])
    engine = detector._feed.engine
    panel = standardize(engine.window.rows[: engine.window.size], np.arange(52), np.zeros(52))
    jobs = [
        partial(
            warm_components,
            panel,
            carried_factors(engine.state.model, engine.window, engine.window.size),
            True,
        ),
        partial(cold_components, panel, engine.settings),
    ]
    (warm, cold), (warm_loss, cold_loss) = in_turn(*jobs), (job()[-1].loss for job in jobs)
    yield [
        "A warm refit over a cold one: time, loss",
        f"{warm / cold:.2f}, {warm_loss / cold_loss:.3f}",
    ]


def side_by_side(data: Path) -> Rows:
    """HalfSpaceTrees has no threads, so it shows what sharing the machine costs by itself."""
    X = feeds(data)[2]
    jobs = {
        "HalfSpaceTrees": partial(trees, as_dicts(X[:5000])),
        "`process_many`": partial(block, np.tile(X, (3, 1))),
        "`SDPC.fit`": partial(SDPC(n_components=3, tol=0, max_iter=100).fit, X[:1000]),
    }
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:

        def together(job: Callable[[], Any], n: int) -> None:
            for future in [pool.submit(job) for _ in range(n)]:
                future.result()

        for name, job in jobs.items():
            one, two = in_turn(partial(together, job, 1), partial(together, job, 2), rounds=15)
            yield [f"Two processes at once over one: {name}", f"{two / one:.2f}"]


def memory(data: Path) -> Rows:
    for X in feeds(data):
        block(X[:1500])
        tracemalloc.start()
        alive = [DPCDetector() for _ in range(50)]
        for detector in alive:
            detector.process_many(X[:1500])
        size = tracemalloc.get_traced_memory()[0] / len(alive)
        tracemalloc.stop()
        yield [
            f"Memory over the raw window, {X.shape[1]} channels",
            f"{size / X[:1000].nbytes:.1f}",
        ]


def command_line(data: Path) -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        for X in feeds(data):
            path = Path(folder, "feed.csv")
            stamps = stamps_of(50 * ROWS).astype(str).tolist()
            lines = [",".join(map(repr, row)) for row in X.tolist()] * 50
            with path.open("w") as file:
                print("time", *as_dicts(X[:1])[0], sep=",", file=file)
                file.writelines(map("{},{}\n".format, stamps, lines))
            jobs = partial(block, np.tile(X, (50, 1))), partial(run, [*COMMAND, "score", path])
            inside, outside = in_turn(*jobs, rounds=3)
            name = f"`streamdpc score` on a million rows over `process_many`, {X.shape[1]} channels"
            yield [name, f"{inside / outside:.0%} ({outside:.1f} s)"]
        first = partial(run, [sys.executable, "-c", FIRST_VERDICT])
        cold = partial(first, env={**os.environ, "NUMBA_CACHE_DIR": folder})
        yield ["The first run, with compilation", f"{in_turn(cold, rounds=1)[0]:.1f} s"]
    later, usage = in_turn(first, partial(run, [*COMMAND, "--help"]), rounds=3)
    yield ["Import and a first verdict; `--help`", f"{later:.2f} s; {usage:.2f} s"]


def write_fleet(path: Path, X: np.ndarray, n_keys: int) -> None:
    """The keys take turns, and each sends a row a minute."""
    stamps = stamps_of(len(X) // n_keys).astype(str).tolist()
    with path.open("w") as file:
        print("time", "unit", *as_dicts(X[:1])[0], sep=",", file=file)
        for i, row in enumerate(X.tolist()):
            print(stamps[i // n_keys], f"u{i % n_keys}", *row, sep=",", file=file)


def cores(data: Path) -> Rows:
    """Each key has 5000 rows of its own, from the same real feed."""
    X = feeds(data)[0]
    fleet = np.stack([np.roll(X, 37 * key, 0)[:5000] for key in range(100)], 1)
    with tempfile.TemporaryDirectory() as folder:
        write_fleet(path := Path(folder, "fleet.csv"), fleet.reshape(-1, X.shape[1]), 100)
        command = [*COMMAND, "score", path, "--key-field=unit"]
        jobs = (partial(run, [*command, f"--jobs={n}", f"-o{path}{n}"]) for n in (1, 2))
        one, two = in_turn(*jobs, rounds=3)
        assert Path(f"{path}1").read_bytes() == Path(f"{path}2").read_bytes()
    yield ["A file of 100 keys on two cores, against one", f"{one / two:.2f}x ({two:.1f} s)"]


def fleets(data: Path) -> Rows:
    """The same rows as many young streams, and as one old one."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for n_keys, m in ((400, 8), (1000, 20)):
            shape = 500 * n_keys, m
            X = rng.normal(size=(shape[0], 2)) @ rng.normal(size=(2, m)) + rng.normal(size=shape)
            paths = [Path(folder, f"{n}.csv") for n in (1, n_keys)]
            for path in paths:
                write_fleet(path, X.round(4), int(path.stem))
            jobs = [partial(run, [*COMMAND, "score", p, "--key-field", "unit"]) for p in paths]
            one, many = in_turn(*jobs, rounds=3)
            name = f"`streamdpc score`: {n_keys} keys of 500 rows and {m} channels over one key"
            yield [name, f"{many / one:.1f} ({many:.1f} s)"]


def main() -> None:
    parts = {
        "fits": fits,
        "side-by-side": side_by_side,
        "memory": memory,
        "command-line": command_line,
        "fleets": fleets,
        "cores": cores,
    }
    options = parser(__doc__)
    options.add_argument("--only", choices=["streaming", *parts])
    options.add_argument("--threads", type=int, help="BLAS threads; by default they are left alone")
    arguments = options.parse_args()
    with threadpool_limits(arguments.threads):
        if arguments.only in (None, "streaming"):
            streaming(arguments.data)
        for name, part in parts.items():
            if arguments.only in (None, name):
                table([name, "measured"], part(arguments.data))


if __name__ == "__main__":
    main()
