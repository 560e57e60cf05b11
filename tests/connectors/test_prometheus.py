import io
import json
import math
import threading
import time
from base64 import b64encode
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from prometheus_client import CollectorRegistry, Gauge, start_http_server

from examples.local_broker import free_port
from streamdpc import DPCDetector
from streamdpc_connectors.cli import main
from streamdpc_connectors.prometheus import api
from tests import synthetic
from tests.connectors.kafka.rig import http_get, wait_for
from tests.connectors.servers import Command, Prometheus, metric

N = 12_000  # more than one query may give
SECONDS = int(time.time()) // 60 * 60 - 60.0 * np.arange(N + 10, 10, -1)
X = synthetic.panel(0, N, 3)
X[9000:9100, 1] += 8
X[500:503, 2] = np.nan
SPAN = f"--since={SECONDS[0]:.0f}", f"--until={SECONDS[-1]:.0f}"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    samples = {
        f'load{{core="{j}"}}': list(zip(SECONDS, X[:, j].tolist(), strict=True)) for j in range(3)
    }
    for pod, rows in (("old", slice(0, 700)), ("new", slice(11_000, N))):
        samples[f'busy{{pod="{pod}"}}'] = samples['load{core="0"}'][rows]
    with Prometheus(tmp_path_factory.mktemp("p"), samples, "", "--query.max-samples=9000") as it:
        yield it


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("streamdpc_connectors.cli.live.on_stop", lambda stop: None)

    def invoke(url, *flags, fails=False):
        result = CliRunner().invoke(
            main, ["prometheus", f"--url={url}", *flags], catch_exceptions=False
        )
        assert result.exit_code == fails, result.stderr
        result.rows = result.stdout and pd.read_csv(io.StringIO(result.stdout))
        return result

    return invoke


def test_a_backtest_pages_within_the_servers_limits(server, run, tmp_path):
    (tmp_path / "known.csv").write_text(f"start,end\n{SECONDS[9000]:.0f},{SECONDS[9099]:.0f}\n")
    result = run(server.url, "--query=load", *SPAN, "--report=r.html", "--known=known.csv")
    assert list(result.rows.score) == list(DPCDetector().process_many(X, times=SECONDS).score)
    assert 'caught at once, on load{core="1"}' in result.stderr
    assert (tmp_path / "r.html").stat().st_size


def test_series_that_come_and_go(server, run):
    rows = run(server.url, "--query=b=busy * 2", "--key-label=pod", *SPAN).rows
    assert rows.key.value_counts().to_dict() == {"new": 1000, "old": 705}  # five minutes' lookback
    rows = run(server.url, "--query=load", "--query=b=busy", *SPAN).rows
    assert set(rows.top_channels[rows.reason == "silent"].str.split(";").str[0]) == {'b{pod="old"}'}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--query=load{"], "parse error"),
        (["--query=load", "--max-series=2"], "there are 3 series, and the limit is 2"),
        (["--query=load", "--key-label=core", "--max-streams=2"], "'core' has more than 2 values"),
        (["--query=nothing"], "no series"),
        (["--query=a=load", "--query=a=2 * load"], "name the queries apart"),
        (["--query=load + on() load"], "duplicate series"),
    ],
)
def test_refusals(server, run, flags, cause):
    assert cause in run(server.url, *flags, *SPAN, fails=True).stderr.splitlines()[-1]


def test_metrics_keep_apart_and_a_query_may_be_added_but_not_dropped(server, run, tmp_path):
    both, early = '--query=a={__name__=~"load|busy"} offset 1m', f"--until={SECONDS[600]:.0f}"
    run(server.url, both, SPAN[0], early, "--state=s")
    status = CliRunner().invoke(main, ["status", "--state=s"]).stdout
    assert '4 channels (a.busy{pod="old"}, a.load{core="0"}' in status
    said = run(server.url, both, "--query=laod", *SPAN, "--state=s").stderr
    assert "'laod' has given no series" in said
    assert "begin a new --state" in run(server.url, both, *SPAN, "--state=s", fails=True).stderr


def test_a_wrong_url(server, run):
    assert "is --url right" in run(f"{server.url}/x", "--query=a", *SPAN, fails=True).stderr
    said = run(f"http://me:s3cret@127.0.0.1:{free_port()}", "--query=a", *SPAN, fails=True).stderr
    assert "cannot be reached" in said and "s3cret" not in said


def test_it_follows_a_real_scrape_through_a_kill_and_an_outage(tmp_path, serve):
    registry, target, port, offset = CollectorRegistry(), free_port(), free_port(), [0.0]
    rng, hook = np.random.default_rng(0), serve(lambda request: (200, {}))
    for name in "abc":
        Gauge(f"plant_{name}", "", registry=registry).set_function(
            lambda name=name: (
                math.sin(time.time()) + rng.normal(0, 0.05) + offset[0] * (name == "b")
            )
        )
    exporter, _ = start_http_server(target, "127.0.0.1", registry)
    job = {"job_name": "plant", "static_configs": [{"targets": [f"127.0.0.1:{target}"]}]}
    config = json.dumps({"global": {"scrape_interval": "100ms"}, "scrape_configs": [job]})
    out = tmp_path / "out.csv"

    def n_rows():
        return out.exists() and out.read_text().count("\n") - 1

    with Prometheus(tmp_path, (), config) as server:
        flags = "prometheus", "--url", server.url, '--query={__name__=~"plant_.+"}', "--step=100ms"
        flags += (
            "--since=10s",
            "--delay=1s",
            "--warmup=60",
            "--key-label=job",
            "--state=s",
            "-o",
            out,
        )
        flags += (
            f"--metrics-port={port}",
            f"--webhook=http://{hook.address}",
            "--checkpoint-interval=3s",
        )
        with Command(tmp_path, *flags) as command:
            wait_for(lambda: n_rows() > 80)
            offset[0] = 9.0
            shown = 'streamdpc_incident{channel="plant_b{instance='
            wait_for(lambda: shown in http_get(port, "/metrics")[1] and hook.requests)
            assert metric(port, 'score{key="plant"}') > 0.5
            command.stop()
        with Command(tmp_path, *flags) as command:
            command.says("following")
            server.stop()
            wait_for(lambda: "cannot be reached" in http_get(port, "/readyz")[1])
            command.kill()
        before = n_rows()
        server.__enter__()
        with Command(tmp_path, *flags) as command:
            wait_for(lambda: n_rows() > before + 20)
            server.stop()
            command.says("trying again")
            before = n_rows()
            server.__enter__()
            wait_for(lambda: n_rows() > before + 60)
            command.stop()
        rows = pd.read_csv(out)
        whole = tmp_path / "whole.csv"
        span = f"--since={rows.time.iloc[0]}", f"--until={rows.time.iloc[-1]}", "--delay=0s"
        with Command(
            tmp_path, *flags[:5], *span, "--warmup=60", "--key-label=job", "-o", whole
        ) as it:
            assert not it.process.wait()
    exporter.shutdown()
    assert rows[["time", "score"]].equals(pd.read_csv(whole)[["time", "score"]])


def matrix(request, **more):
    asked = {name: value[0] for name, value in parse_qs(urlsplit(request.path).query).items()}
    times = np.arange(float(asked["start"]), float(asked["end"]) + 1, float(asked["step"]))
    result = [{"metric": {"__name__": "a"}, "values": [[t, "1"] for t in times.tolist()]}]
    return 200, {"status": "success", "data": {"result": result}, **more}


def test_a_busy_server_a_slow_one_and_a_warning(serve, run, monkeypatch):
    monkeypatch.setattr(api, "_TIMEOUT_SECONDS", 0.5)
    troubles = [(429, {}, {"Retry-After": "1"}), (503, {"errorType": "timeout"}), "slow", (502, "")]
    times = []

    def answer(request):
        times.append(time.monotonic())
        if (trouble := troubles.pop(0) if troubles else None) == "slow":
            threading.Event().wait(1)
        return trouble if isinstance(trouble, tuple) else matrix(request, warnings=["partial"])

    result = run(f"http://{serve(answer).address}", "--query=a", *SPAN)
    assert list(result.rows.row) == list(range(N))
    assert times[1] - times[0] >= 1
    assert "warns of 'a': partial" in result.stderr


@pytest.mark.parametrize(
    ("flags", "header"),
    [
        (["--token-file=secret"], "Bearer s3cret"),
        (["--username=me", "--password-file=secret"], f"Basic {b64encode(b'me:s3cret').decode()}"),
    ],
)
def test_a_login_follows_a_redirect_only_on_its_own_host(serve, run, tmp_path, flags, header):
    (tmp_path / "secret").write_text("s3cret\n")
    other = serve(matrix)

    def answer(request):
        if request.headers["Authorization"] != header:
            return 401, {}
        place = f"http://{other.address}" if request.path.startswith("/moved") else "/moved"
        return 307, {}, {"Location": place + request.path}

    url = f"http://{serve(answer).address}"
    assert len(run(url, "--query=a", *SPAN, *flags).rows) == N
    assert {request.headers["Authorization"] for request in other.requests} == {None}
    assert "refused the login" in run(url, "--query=a", *SPAN, fails=True).stderr
