"""Imports point one way."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CONNECTORS = "connectors/streamdpc_connectors"


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("streamdpc/decomposition", r"streamdpc\.(engine|detector)"),
        ("streamdpc/engine", r"streamdpc\.(detector|transformer|hosting)"),
        ("streamdpc/engine/intake", r"streamdpc\.engine\.(memory|model|checks|decisions)"),
        ("streamdpc/engine/memory", r"streamdpc\.engine\.(model|checks|decisions)"),
        ("streamdpc/engine/model", r"streamdpc\.engine\.(checks|decisions)"),
        ("streamdpc/engine/checks", r"streamdpc\.engine\.decisions"),
        (CONNECTORS, r"streamdpc\.(_|engine|decomposition)"),
        (f"{CONNECTORS}/streams", r"streamdpc_connectors\.(alerts|files|kafka|quix|cli)"),
        (f"{CONNECTORS}/alerts", r"streamdpc_connectors\.(files|kafka|quix|cli)"),
        (f"{CONNECTORS}/kafka", r"streamdpc_connectors\.(files|quix|cli)"),
        (f"{CONNECTORS}/files", r"streamdpc_connectors\.(kafka|quix|cli)"),
    ],
)
def test_imports(folder, forbidden):
    sources = list((ROOT / folder).rglob("*.py"))
    assert sources
    pattern = re.compile(rf"^\s*(from|import) {forbidden}", re.MULTILINE)
    assert not [path.name for path in sources if pattern.search(path.read_text("utf-8"))]
