"""The examples run, and the Python in the docs prints what the docs say."""

import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from streamdpc_connectors.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for code, output in BLOCK.findall(text):
        exec(code, names)
        assert capsys.readouterr().out == output
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if b"```console" in page.read_bytes()], ids=lambda p: p.name
)
def test_the_commands_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = "".join(re.findall(r"```console\n(.*?)```", page.read_text(encoding="utf-8"), re.S))
    steps = [step.splitlines() for step in text.split("$ streamdpc ")[1:]]
    assert any(shown for _, *shown in steps)
    for command, *shown in steps:
        result = CliRunner().invoke(main, command.split())
        assert result.exit_code == 0
        assert "\n".join(shown) in result.output
        for name in re.findall(r"\w+\.(?:csv|html|state)", command):
            assert (tmp_path / name).stat().st_size


def test_no_example_escapes_by_its_fence():
    fences = {f for page in PAGES for f in re.findall(rb"```(\w+)", page.read_bytes())}
    assert fences <= {b"python", b"console", b"text", b"sh", b"json", b"toml", b"yaml"}


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("sensor_feed.py", r"row 80\d: alarm, .* pressure"),
        ("market_feed.py", r"AMZN \+13\.2%"),
        ("river_pipeline.py", r"ROCAUC: [89]\d.*\n.*R2: 0\.[1-9]"),
        ("stuck_sensor.py", r"alone: a mean error of [3-9].*\n.*cleaner: a mean error of 0\."),
        ("quix_app.py", r"pump-0 80\d .*pressure"),
        ("paper.py --replications 2", r"T = 500 .* 0\.0[12]\d* .*\n  published"),
    ],
)
def test_example(command, expected):
    done = subprocess.run(
        [sys.executable, *command.split()],
        cwd=ROOT / "examples",
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    assert re.search(expected, done.stdout), done.stdout


def test_the_kafka_demo_shows_an_incident_and_cleans_up(tmp_path):
    command, env = [sys.executable, "kafka_demo.py"], os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        command, cwd=ROOT / "examples", env=env, stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            port = int(re.search(r":(\d+)", demo.stdout.readline())[1])
            assert any(re.match(r"pump-\d: open, \w+: pressure read", line) for line in demo.stdout)
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.wait(60) == 0
    assert not list(tmp_path.iterdir())
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", port))
