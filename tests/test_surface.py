"""The public surface. What data/surface.txt lists may be added to, and never taken away."""

import inspect
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from streamdpc import SDPC
from streamdpc.engine.checks import REASONS
from streamdpc.engine.decisions.pooling import STATUSES
from streamdpc.engine.intake.kinds import KINDS
from streamdpc_connectors.cli import main
from streamdpc_connectors.files.writers import CSV_HEADER, INCIDENT_HEADER
from streamdpc_connectors.live.health import Health
from streamdpc_connectors.live.metrics import Metrics
from streamdpc_connectors.streams import control
from streamdpc_connectors.streams.records import top_channels

MODULES = [
    "streamdpc",
    "streamdpc.baselines",
    "streamdpc.plot",
    "streamdpc_connectors",
    "streamdpc_connectors.kafka",
    "streamdpc_connectors.quix",
]


def call(name, function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def surface():
    for module in map(import_module, MODULES):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(item) and issubclass(item, Exception):
                yield f"{path}: {item.__base__.__name__}"
                continue
            yield call(path, item)
            for member, value in vars(item).items() if inspect.isclass(item) else ():
                if isinstance(value, property) and not member.startswith("_"):
                    yield f"{path}.{member}"
                elif inspect.isroutine(value) and not member.startswith("_"):
                    yield call(f"{path}.{member}", getattr(item, member))
    fit = SDPC(n_lags=0).fit(np.eye(5))
    yield f"fitted: {' '.join(sorted(name for name in vars(fit) if name.endswith('_')))}"
    for name, command in main.commands.items():
        flags = (
            "|".join([*p.opts, *p.secondary_opts]) + "=".join(["", *getattr(p.type, "choices", ())])
            for p in command.params
        )
        yield f"streamdpc {name}: {' '.join(flags)}"
    yield f"record: {CSV_HEADER.strip()}"
    yield f"top_channels: {' '.join(top_channels([('a', 1.0, 2.0, 3.0)])[0])}"
    yield f"incident: {INCIDENT_HEADER.strip()}"
    yield from (f"control message: {control.message(c, 'a').decode()}" for c in control.COMMANDS)
    yield f"metrics: {' '.join(metric.name for metric in Metrics(Health()).registry.collect())}"
    yield f"status: {' '.join(STATUSES)}"
    yield f"reason: {' '.join(REASONS)}"
    yield f"kinds: {' '.join(KINDS)}"


def test_the_surface_is_as_pinned():
    assert list(surface()) == (Path(__file__).parent / "data/surface.txt").read_text().splitlines()


def test_the_library_does_not_import_the_connectors():
    code = "import sys, streamdpc; assert not {'streamdpc_connectors', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "quixstreams", None)
    monkeypatch.delitem(sys.modules, "streamdpc_connectors.quix", raising=False)
    with pytest.raises(ImportError, match=r"pip install 'streamdpc\[quix\]'"):
        import_module("streamdpc_connectors.quix")
