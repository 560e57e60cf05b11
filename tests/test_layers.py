"""Imports point one way."""

import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CONNECTORS = "connectors/streamdpc_connectors"
LIVE = "kafka|quix|mqtt|prometheus"


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("streamdpc/decomposition", r"streamdpc\.(engine|detector)"),
        ("streamdpc/engine", r"streamdpc\.(detector|transformer|hosting)"),
        ("streamdpc/engine/intake", r"streamdpc\.engine\.(memory|model|checks|decisions)"),
        ("streamdpc/engine/memory", r"streamdpc\.engine\.(model|checks|decisions)"),
        ("streamdpc/engine/model", r"streamdpc\.engine\.(checks|decisions)"),
        ("streamdpc/engine/checks", r"streamdpc\.engine\.decisions"),
        ("streamdpc/next_engine", r"streamdpc\.(engine|detector|transformer|hosting|_compile)"),
        (CONNECTORS, r"streamdpc\.(_|engine|decomposition)"),
        (f"{CONNECTORS}/streams", rf"streamdpc_connectors\.(alerts|files|live|{LIVE}|cli)"),
        (f"{CONNECTORS}/alerts", rf"streamdpc_connectors\.(files|live|{LIVE}|cli)"),
        (f"{CONNECTORS}/files", rf"streamdpc_connectors\.(live|{LIVE}|cli)"),
        (f"{CONNECTORS}/live", rf"streamdpc_connectors\.({LIVE}|cli)"),
        *(
            (f"{CONNECTORS}/{name}", rf"streamdpc_connectors\.(?!{name})(files|{LIVE}|cli)")
            for name in LIVE.split("|")
        ),
    ],
)
def test_imports(folder, forbidden):
    sources = list((ROOT / folder).rglob("*.py"))
    assert sources
    pattern = re.compile(rf"^\s*(from|import) {forbidden}", re.MULTILINE)
    assert not [path.name for path in sources if pattern.search(path.read_text("utf-8"))]


def test_no_imports_go_in_a_circle():
    graph = {}
    for top in (ROOT / "streamdpc", ROOT / CONNECTORS):
        for path in top.rglob("[a-z]*.py"):
            name = ".".join(path.relative_to(top.parent).with_suffix("").parts)
            graph[name] = re.findall(
                r"^\s*from (streamdpc[\w.]*) import", path.read_text("utf-8"), re.M
            )
    assert len(list(TopologicalSorter(graph).static_order())) > 100
