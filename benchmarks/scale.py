"""What ten times the rows, the keys and the files cost `streamdpc score`, in time and memory."""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import table
from benchmarks.speed import COMMAND, stamps_of, write_fleet
from tests import synthetic


def measured(*arguments) -> tuple[float, float]:
    """Return a command's seconds, and its largest process's peak megabytes."""
    began, quiet = time.monotonic(), subprocess.DEVNULL
    process = subprocess.Popen([*COMMAND, *map(str, arguments)], stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    return time.monotonic() - began, usage.ru_maxrss / 1024


def rows(folder: Path, n: int) -> list:
    write_fleet(folder / "f.csv", synthetic.panel(0, n, 8).round(3), 1)
    return [folder / "f.csv"]


def keys(folder: Path, n: int) -> list:
    write_fleet(folder / "f.csv", np.random.default_rng(0).normal(size=(2000 * n, 8)).round(3), n)
    return [folder / "f.csv", "--key-field=unit"]


def files(folder: Path, n: int, n_lines: int = 50_000) -> list:
    stamps, load = stamps_of(n_lines).astype(str).tolist(), synthetic.panel(0, n_lines, 4)
    for j in range(n):
        values = load[:, j % 4] + np.random.default_rng(j).normal(0, 0.3, n_lines)
        lines = map("{},{:.3f}\n".format, stamps, values.tolist())
        (folder / f"sensor-{j}.csv").write_text("time,value\n" + "".join(lines))
    return [folder]


def cost(make, *sizes: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        # Written by a child, since a process starts with its parent's peak memory.
        if not (child := os.fork()):
            Path(folder, ".arguments").write_text("\n".join(map(str, make(Path(folder), *sizes))))
            os._exit(0)
        os.waitpid(child, 0)
        arguments = Path(folder, ".arguments").read_text().splitlines()
        seconds, megabytes = measured("score", *arguments)
        return [
            f"{seconds:.1f} s, {megabytes:.0f} MB",
            f"{measured('inspect', *arguments)[0]:.1f} s",
        ]


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--plant", action="store_true", help="join 200 files of 500,000 lines")
    is_plant = options.parse_args().plant
    cost(files, 2, 2000)  # any compiling is not counted
    if is_plant:
        table(["", "`score`", "`inspect`"], [["200 files", *cost(files, 200, 500_000)]])
        return
    sizes = {rows: 200_000, keys: 50, files: 20}
    table(
        ["", "`score`", "ten times as many", "`inspect` on those"],
        (
            [f"{n:,} {make.__name__}", cost(make, n)[0], *cost(make, 10 * n)]
            for make, n in sizes.items()
        ),
    )


if __name__ == "__main__":
    main()
