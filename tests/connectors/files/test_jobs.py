"""Several processes give what one does."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamdpc import crew


@pytest.fixture
def fleet(plant):
    plant = plant.assign(meter=np.arange(len(plant)) ** 1.5, failed=0)
    plant.iloc[1950:2100, -1] = 1
    units = [(plant * (1 + i)).assign(unit=f"u{i}") for i in range(5)]
    units[1].iloc[:1700, 2] = np.nan
    return pd.concat(units).sort_index(kind="stable")


@pytest.fixture
def hands(monkeypatch):
    """The processes that were given work. They start with the first block."""
    used, begin = [], crew._Hand.begin

    def note(hand, tasks, in_full):
        used.extend([hand] * len(tasks))
        begin(hand, tasks, in_full)

    monkeypatch.setattr(crew, "_LEAST_ROWS", 0)
    monkeypatch.setattr(crew._Hand, "begin", note)
    return used


@pytest.mark.parametrize(
    "flags",
    [
        ["--ignore=failed", "--state=state"],
        ["--labels=failed", "--report=page.html"],
        ["--ignore=failed", "--normal-until=3000", "--state=state"],
    ],
)
def test_the_same_rows_incidents_notices_and_state(cli, fleet, hands, flags):
    results = []
    for jobs in (1, 3):
        halves = fleet[:9000], fleet[9000:]
        done = cli("score", *halves, "--key-field=unit", f"--jobs={jobs}", "--incidents=i", *flags)
        written = {}
        for path in (path for path in map(Path, ("i", "state", "page.html")) if path.exists()):
            written[path] = path.read_bytes()
            path.unlink()
        results.append((done.stdout, sorted(done.stderr.splitlines()), written))
        assert len(set(hands)) == jobs - 1
    assert re.search(r"in \d+ incidents", done.stderr)
    assert results[0] == results[1]
    assert all(hand._process.returncode is not None for hand in hands)


def test_a_process_that_dies_ends_the_run_and_nothing_is_saved(cli, fleet, hands, monkeypatch):
    begin = crew._Hand.begin

    def kill_first(hand, *arguments):
        hand._process.kill()
        begin(hand, *arguments)

    monkeypatch.setattr(crew._Hand, "begin", kill_first)
    done = cli("score", fleet, "--key-field=unit", "--jobs=2", "--state=state", fails=True)
    assert "has ended, perhaps for want of memory: --jobs 1" in done.stderr
    assert not Path("state").exists()
