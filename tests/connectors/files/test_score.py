"""`streamdpc score` on files as people save them."""

import csv
import gzip
import io
import json
import random
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from streamdpc import DPCDetector
from streamdpc_connectors.cli import main
from streamdpc_connectors.files import text
from tests import synthetic

N = 120
NAMES = ["flow", "pressure", "température"]
X = (synthetic.panel(0, N, 3) + np.array([0, 0, 1500])).round(4)
X[90, 1] += 30
TIMES = [datetime(2024, 3, 13, 23, 59) + timedelta(seconds=t) for t in range(N)]
FRAME = pd.DataFrame(X, columns=NAMES).assign(time=TIMES)[["time", *NAMES]]
CLEAN = FRAME.to_csv(index=False)
HEAD, BODY = CLEAN.split("\n", 1)
RECORDS = [{"time": str(t), **x} for t, x in zip(TIMES, synthetic.rows(X, NAMES), strict=True)]


def library(values=X, **settings):
    return DPCDetector(warmup=30, **settings).process_many(values).score.tolist()


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def with_times(form):
    return FRAME.assign(time=[t.strftime(form) for t in TIMES]).to_csv(index=False)


@pytest.fixture
def score(tmp_path):
    def run(content, *flags, fails=False):
        path = tmp_path / "feed"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        result = CliRunner().invoke(
            main, ["score", str(path), "--warmup=30", *map(str, flags)], catch_exceptions=False
        )
        assert (result.exit_code != 0) == fails, result.stderr
        result.rows = list(csv.DictReader(io.StringIO(result.stdout)))
        result.scores = [float(row["score"]) for row in result.rows if "score" in row]
        return result

    return run


SAVED = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": FRAME.to_csv(index=False, float_format="{:,.4f}".format),
    "aligned with spaces": FRAME.to_string(index=False),
    "space after commas": CLEAN.replace(",", ", "),
    "all quoted": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, unmarked": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "title": "Pump log, north site\nRate,1,,\n\n" + CLEAN,
    "units": f"{HEAD}\n,m3/h,bar,°C\n{BODY}",
    "dashes for units": f"{HEAD}\n,-,-,-\n{BODY}",
    "no header": BODY,
    "no header, no time": FRAME[NAMES].to_csv(index=False, header=False),
    "numbered header": pd.DataFrame(X).to_csv(index=False),
    "R": FRAME.to_csv(index_label=False),
    "unnamed index": FRAME.set_index(np.arange(N) * 3).to_csv(),
    "trailing commas": f"{HEAD}\n" + BODY.replace("\n", ",\n"),
    "counter": FRAME.assign(n=range(1, N + 1)).to_csv(index=False),
    "epoch": FRAME[NAMES].assign(at=1_700_000_000_000 + 250 * np.arange(N)).to_csv(index=False),
    "day first": with_times("%d/%m/%Y %H:%M:%S"),
    "month first": with_times("%m/%d/%y %I:%M:%S %p"),
    "date and time": with_times("%d.%m.%Y,%H:%M:%S").replace('"', "").replace("time", "Date,Time"),
    "notes on two lines": FRAME.assign(note='valve 2" open,\nchecked').to_csv(index=False),
    "newest first": FRAME[::-1].to_csv(index=False),
    "JSON Lines": json_lines(RECORDS),
    "nested": json_lines({"meta": {"seq": i, "site": "n"}, "v": r} for i, r in enumerate(RECORDS)),
    "numbers as text": json_lines({k: str(v) for k, v in r.items()} for r in RECORDS),
    "JSON array": json.dumps(RECORDS),
    "wrapped JSON array": json.dumps({"n": N, "rows": RECORDS}, indent=1).encode("utf-16"),
    "units above the names": f"s,m3/h,bar,°C\n{CLEAN}",
    "a counter named #": FRAME.set_axis(range(1, N + 1)).to_csv(index_label="#"),
    "Parquet": FRAME.to_parquet(),
}


@pytest.mark.parametrize("read_size", [997, 1 << 18])
@pytest.mark.parametrize("form", SAVED)
def test_each_form_gives_the_librarys_scores(score, form, read_size, monkeypatch):
    monkeypatch.setattr(text, "_READ_BYTES", read_size)
    result = score(SAVED[form], "--strict")
    assert result.scores == library()
    assert bool(result.rows[0]["time"]) == (form not in ("no header, no time", "numbered header"))


def test_records_and_summary(score):
    result = score(CLEAN)
    assert "time: time; channels: flow, pressure, température" in result.stderr
    assert "row 90 2024-03-14 00:00:30: minor, 1 row, peak" in result.stderr
    record = json.loads(score(CLEAN, "--format=jsonl").stdout.splitlines()[90])
    assert list(record) == list(result.rows[90])
    assert (record["row"], record["key"], record["is_anomaly"]) == (90, None, True)
    assert record["top_channels"][0]["name"] == "pressure"
    assert result.rows[90]["top_channels"].startswith("pressure")
    assert result.rows[80]["top_channels"] == ""


@pytest.mark.parametrize("word", ["", "NA", "null", "#N/A", "Bad", "I/O Timeout"])
def test_words_for_a_missing_cell(score, word):
    frame, gaps = FRAME.astype(object), X.copy()
    frame.iloc[[0, 50], 2] = frame.iloc[60, 1:] = word
    gaps[[0, 50], 1] = gaps[60] = np.nan
    result = score(frame.to_csv(index=False), "--strict")
    assert result.scores == library(gaps)
    assert result.stderr.count("'pressure' holds text") == (word in ("Bad", "I/O Timeout"))


def test_a_column_becomes_a_channel_when_it_first_holds_a_number(score):
    values = synthetic.panel(0, 900, 3).round(4)
    values[:400, 2] = np.nan
    assert score(pd.DataFrame(values, columns=list("abc")).to_csv(index=False)).scores == library(
        values
    )


@pytest.mark.parametrize(
    ("content", "broken"),
    [
        (CLEAN, "1,2"),
        (CLEAN, HEAD),
        (CLEAN, "Total,1,2,3"),
        (CLEAN, 'x,"1,2,3'),
        (CLEAN, "9" * 600_000),
        (SAVED["JSON Lines"], '{"flow": '),
    ],
    ids=range(6),
)
def test_a_broken_row_is_skipped_or_stops_the_run(score, content, broken):
    lines = content.splitlines()
    content = "\n".join([*lines[:50], broken, *lines[50:]])
    result = score(content)
    assert result.scores == library()
    assert "line 51: " in result.stderr and "1 broken row" in result.stderr
    result = score(content, "--strict", fails=True)
    assert "line 51: " in result.stderr
    assert len(result.rows) in (49, 50)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("", [], "empty"),
        (HEAD, [], "no row holds numbers"),
        (CLEAN, ["--ignore=presure"], "try pressure"),
        (CLEAN, ["--window-size=2"], "window_size"),
        (CLEAN, ["--grace=1s"], "--interval"),
        ("a;b\n1,234;5,678\n", [], "--decimal"),
        ("time,a\n01/02/2024,1\n02/02/2024,2\n", ["--interval=1d"], "--day-first"),
        ("x" * 600_000, [], "limit"),
        (",".join(["1"] * 2001), [], "limit is 2000"),
        (json.dumps(RECORDS)[:-9], [], "not valid JSON"),
        (b"PK\3\4....", [], "Excel"),
        (SAVED["gzip"][:-20], [], "gzip"),
    ],
    ids=range(12),
)
def test_what_cannot_be_read_is_explained(score, content, flags, message):
    assert message in score(content, *flags, fails=True).stderr


@pytest.mark.parametrize("form", ["csv", "json"])
def test_a_shuffled_long_file_gives_the_wide_files_scores(score, form):
    rng = random.Random(0)
    long = FRAME.melt("time", var_name="sensor").astype({"time": str}).to_dict("records")
    long.sort(key=lambda r: datetime.fromisoformat(r["time"]).timestamp() + rng.uniform(0, 2))
    content = json_lines(long) if form == "json" else pd.DataFrame(long).to_csv(index=False)
    result = score(content, "--name-field=sensor", "--interval=1s", "--grace=2s")
    assert result.scores == library()
    assert result.rows[1]["time"] == "2024-03-13T23:59:01Z"


@pytest.mark.parametrize("keyed", [False, True])
def test_state_carries_on_from_an_earlier_run(score, tmp_path, keyed):
    frame, flags = FRAME, ["--state", tmp_path / "state"]
    if keyed:
        other = FRAME.assign(machine=2, flow=-FRAME.flow)
        frame = pd.concat([FRAME.assign(machine=1), other]).sort_index(kind="stable")
        flags += ["--key-field=machine"]
    got = score(frame[:70].to_csv(index=False), *flags, "--n-lags=1").scores
    got += score(frame[70:].to_csv(index=False), *flags).scores
    assert got[:: 1 + keyed] == library(n_lags=1)
    if keyed:
        assert got[1::2] == library(X * [-1, 1, 1], n_lags=1)
    else:
        assert DPCDetector.load(tmp_path / "state").n_lags == 1
    result = score(frame.to_csv(index=False), *flags, "--n-lags=2", fails=True)
    assert "n_lags was 1 and is now 2" in result.stderr


def test_output_never_destroys_the_input(score, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "feed")
    assert "overwrite the input" in score(CLEAN, "--output", tmp_path / "link", fails=True).stderr
    assert (tmp_path / "feed").read_text() == CLEAN


def test_names_and_keys_cannot_become_formulas(score):
    frame = FRAME.rename(columns={"pressure": "=cmd()", "flow": "+a", "température": "-b"})
    row = score(frame.assign(k="@x", time="=1+1").to_csv(index=False), "--key-field=k").rows[90]
    assert (row["key"], row["time"]) == ("'@x", "'=1+1")
    assert row["top_channels"].startswith("'=cmd()")
    assert all(name.startswith("'") for name in row["top_channels"].split(";"))


def test_a_price_of_zero_is_a_missing_cell_for_log_returns(score):
    prices = np.exp(X[:, :2] / 100)
    content = pd.DataFrame(np.insert(prices, 40, 0, axis=0), columns=["a", "b"]).to_csv(index=False)
    result = score(content, "--differencing=log")
    assert result.scores == library(np.insert(prices, 40, np.nan, axis=0), differencing="log")
    assert result.stderr.count("'a' holds a price of zero or less") == 1
