"""streamdpc clean and forecast, and --cleaned."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamdpc import DPCCleaner, DPCDetector
from streamdpc_connectors.kafka.partition import Partition
from streamdpc_connectors.streams.blocks import Block
from streamdpc_connectors.streams.bulk import Bulk
from streamdpc_connectors.streams.host import Host
from tests.connectors.kafka.rig import SMALL, job_for, parts_of, reopened
from tests.connectors.kafka.test_partition import take
from tests.synthetic import panel, rows
from tests.test_estimates import cleaned, spoilt

TIMES = pd.date_range("2024-03-13", periods=5000, freq="min", name="time")
RIGHT = pd.DataFrame(panel(0, 5000, 6).round(4), TIMES, list("abcdef"))


@pytest.fixture
def broken():
    Y = RIGHT.to_numpy().copy()
    Y[1050:] = spoilt(Y[1050:])  # the offset crosses from one stretch into the next
    Y[4000:4100] = np.nan
    return pd.DataFrame(Y, TIMES, RIGHT.columns)


def check(got, broken):
    is_good = (broken == RIGHT).to_numpy()
    assert (got.to_numpy() != broken.to_numpy())[is_good].mean() < 0.001
    assert got[4000:4100].isna().all(axis=None)  # nothing supports a value there
    errors = (
        (got - RIGHT)
        .abs()
        .drop(TIMES[4000:4100])
        .to_numpy()[np.delete(~is_good, np.s_[4000:4100], 0)]
    )
    assert errors.mean() < 0.5 and errors.max() < 3


def test_only_the_listed_cells_change_in_a_table_as_people_save_it(cli, broken):
    frame = broken[::-1].assign(note='a "b"\nc; é')
    text = "Site 7\r\n" + frame.to_csv(sep=";", decimal=",", lineterminator="\n").replace(
        "\n", "\r\n"
    )
    Path("f").write_bytes(text.encode("utf-16"))
    cli("clean", "f", "-o", "out", "--changes=changes")
    options = {"sep": ";", "decimal": ",", "skiprows": 1, "index_col": 0, "parse_dates": True}
    got, changes = pd.read_csv("out", encoding="utf-16", **options)[::-1], pd.read_csv("changes")
    assert set(got.pop("note")) == {'a "b"\r\nc; é'}
    check(got, broken)
    assert set(changes.why) == {"spike", "stuck", "offset", "missing", "infinite"}
    assert len(changes) == (got.fillna(0) != broken.fillna(0)).sum(axis=None)
    before, after = text.split("\r\n"), Path("out").read_bytes().decode("utf-16").split("\r\n")
    assert sum(a != b for a, b in zip(before, after, strict=True)) == changes.time.nunique()
    for flag in ("-o", "--changes"):
        assert "overwrite the input" in cli("clean", "f", flag, "f", fails=True).stderr


@pytest.mark.parametrize("form", ["keys", "json", "parquet", "long"])
def test_other_forms(cli, broken, form):
    if form == "keys":
        fleet = pd.concat([broken.assign(unit="x"), RIGHT.assign(unit="y")]).sort_index(
            kind="stable"
        )
        cli("clean", fleet, "--key-field=unit", "-o", "out.csv.gz")
        got = pd.read_csv("out.csv.gz").query("unit == 'x'")
    elif form == "json":
        lines = (
            {"time": str(t), "r": row.dropna().to_dict() or {"a": None}}
            for t, row in broken.iterrows()
        )
        Path("f").write_text("\n".join(map(json.dumps, lines)))
        got = pd.DataFrame(
            [json.loads(line)["r"] for line in cli("clean", "f").stdout.splitlines()]
        )
    elif form == "parquet":
        broken.assign(note="n").to_parquet("f")
        cli("clean", "f", "-o", "out.parquet")
        assert set((got := pd.read_parquet("out.parquet")).note) == {"n"}
    else:
        long = broken.melt(var_name="tag", ignore_index=False)
        got = pd.read_csv(io.StringIO(cli("clean", long).stdout))
    check(got[RIGHT.columns].set_axis(TIMES), broken)


def test_forecast(cli):
    result = cli("forecast", RIGHT[:900], "--steps=3", "--plot=p.png")
    got, detector = pd.read_csv(io.StringIO(result.stdout)), DPCDetector()
    detector.process_many(RIGHT[:900])
    for name, band in detector.forecast(3)._asdict().items():
        assert list(got[name][got.channel == "b"]) == pytest.approx(band["b"])
    assert got.time[0] == "2024-03-13T15:00:00Z" and Path("p.png").stat().st_size
    assert "warm-up" in cli("forecast", RIGHT[:90], fails=True).stderr


def test_live_records_have_the_cleaners_row_through_a_restart_and_in_blocks():
    Y, job = spoilt(panel(0, 1400, 6)), job_for(cleaned=True)
    right, host, got = cleaned(Y, DPCCleaner(DPCDetector(**SMALL))), Partition(0, 0, job), []
    for i, x in enumerate(rows(Y, "abcdef")):
        host = reopened(parts_of(host.begin_snapshot()), job) if i % 185 == 0 else host
        got += [list(record["cleaned"].values()) for record in take(host, "k", x)]
    assert np.array_equal(got, right)
    bulk, got = Bulk(Host(job.plan)), []
    for part in np.array_split(np.arange(1400), 3):
        numbers = part.tolist()
        block = Block(numbers, numbers, ["k"] * len(part), numbers, list("abcdef"), Y[part])
        got += [list(row.values()) for row in bulk.score(block, part * np.nan, "abcdef").cleaned()]
    assert np.array_equal(got, right)
