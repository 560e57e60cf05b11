import gzip
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from streamdpc import SDPC, DPCDetector
from streamdpc_connectors.cli import main
from streamdpc_connectors.files.overview import Overview
from streamdpc_connectors.streams.blocks import Block
from streamdpc_connectors.streams.bulk import Scored
from tests import synthetic

COMMAND = [sys.executable, "-m", "streamdpc_connectors"]
PIPES = {
    "stdin": subprocess.PIPE,
    "stdout": subprocess.PIPE,
    "stderr": subprocess.PIPE,
    "text": True,
}


def invoke(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("ending", ["interrupt", "closed pipe"])
def test_a_live_pipe_gets_each_verdict_as_its_row_arrives(ending, tmp_path):
    state = tmp_path / "state"
    with subprocess.Popen([*COMMAND, "score", "-", f"--state={state}"], **PIPES) as process:
        print("time,a,b", file=process.stdin, flush=True)
        for i in range(5):
            print(f"10:00:0{i},{i * 0.3},1.5", file=process.stdin, flush=True)
            if not i:
                assert process.stdout.readline().startswith("row,key,time,score")
            assert process.stdout.readline().startswith(f"{i},,10:00:0{i},0.0")
        if ending == "interrupt":
            process.send_signal(signal.SIGINT)
        else:
            process.stdout.close()
            print("10:00:05,1,2", file=process.stdin, flush=True)
        assert process.wait(60) == (130 if ending == "interrupt" else 141)
        errors = process.stderr.read()
    assert "Traceback" not in errors and "Exception" not in errors
    assert ("nothing was saved" in errors) == (ending == "closed pipe")
    assert ("5 rows" in errors) == state.exists() == (ending == "interrupt")


def test_help_does_not_load_the_library():
    code = "import sys, streamdpc_connectors.cli; assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("command", ["score", "kafka"])
def test_each_detector_argument_has_a_flag_that_shows_its_default(command):
    flags = {parameter.name: parameter for parameter in main.commands[command].params}
    for name, default in DPCDetector()._get_params().items():
        assert name in flags
        assert default is None or f"[default: {default}]" in flags[name].help


def test_demo(tmp_path):
    assert "2017-11-16" in invoke("demo", "--plot", tmp_path / "demo.png")  # Walmart rose 11%
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_fit_writes_what_the_library_gives(tmp_path):
    frame = pd.DataFrame(synthetic.panel(0, 80, 3), pd.date_range("2024", periods=80), list("abc"))
    frame.to_csv(tmp_path / "in.csv")
    outputs = [f"--{name}={tmp_path / name}" for name in ("factors", "reconstruction", "plots")]
    printed = invoke("fit", tmp_path / "in.csv", "--robust", "--n-lags=2", *outputs)
    fit = SDPC(n_lags=2).fit(frame)
    assert printed.strip() == fit.summary()
    assert np.allclose(pd.read_csv(tmp_path / "factors").factor_0, fit.factors_[0])
    assert np.allclose(pd.read_csv(tmp_path / "reconstruction")[list("abc")], fit.reconstruct())
    assert len(list((tmp_path / "plots").glob("*.png"))) == 4


def test_fit_lists_the_outliers_among_log_returns(tmp_path):
    returns = synthetic.panel(0, 200, 6) / 100
    returns[120, 2] += 0.5
    days = pd.date_range("2024", periods=200)
    pd.DataFrame(np.exp(returns.cumsum(axis=0)), days, list("abcdef")).to_csv(tmp_path / "in.csv")
    flags = "--differencing=log", "--n-lags=2", f"--plots={tmp_path}"
    invoke("fit", tmp_path / "in.csv", *flags, "--outliers", tmp_path / "out.csv")
    (cell,) = pd.read_csv(tmp_path / "out.csv").query("observed > 0.3").itertuples()
    assert (cell.time, cell.channel) == (str(days[120].date()), "c")
    assert (cell.observed, cell.repaired) == pytest.approx(returns[120, 2] - [0, 0.5], abs=0.03)


def test_the_picture_of_a_long_feed_is_bounded_and_keeps_a_lone_spike(tmp_path):
    X, detector, overview = synthetic.panel(0, 60_000, 3), DPCDetector(), Overview()
    X[12_345, 1] += 50
    for start in range(0, len(X), 7001):
        part = X[start : start + 7001]
        blank = [None] * len(part)
        block = Block(blank, blank, blank, blank, list("abc"), part)
        overview.add(Scored(block, detector.process_many(part)))
    assert 2000 < len(overview.kept) <= 4000
    assert max(overview.kept.values())[1] == 12_345
    overview.save(tmp_path / "feed.png")
    assert (tmp_path / "feed.png").stat().st_size > 10_000


def test_the_outputs_name_chooses_its_form(tmp_path):
    feed = tmp_path / "feed.csv"
    pd.DataFrame(synthetic.panel(0, 20, 3), columns=list("abc")).to_csv(feed, index=False)
    for name, form in (("out.csv.gz", "csv"), ("out.JSONL.gz", "jsonl")):
        invoke("score", feed, "-o", tmp_path / name)
        written = gzip.decompress((tmp_path / name).read_bytes()).decode()
        assert written == invoke("score", feed, "--format", form)
    refused = CliRunner().invoke(main, ["score", str(feed), "-o", str(tmp_path / "out.parquet")])
    assert "only CSV and JSON Lines" in refused.stderr
    assert not (tmp_path / "out.parquet").exists()
