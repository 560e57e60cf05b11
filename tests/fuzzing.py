"""Our readers, as targets for a fuzzer. Each may refuse its bytes, and do nothing worse."""

import hashlib
import itertools
import json
import struct
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from streamdpc import DPCDetector, StateError
from streamdpc.engine.intake.condition import Condition
from streamdpc_connectors import Layout
from streamdpc_connectors.cli import options
from streamdpc_connectors.live.planning import plan_for
from streamdpc_connectors.mqtt.payloads import fields_in
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.host import Host
from streamdpc_connectors.streams.messages import decode

DATA = Path(__file__).parent / "data"
_LAYOUTS = [Layout(), Layout(key_field="unit"), Layout(name_field="name", interval="1s")]
_PREFIX = struct.Struct("<8sIQ")


def files(data):
    with tempfile.NamedTemporaryFile() as file, suppress(ValueError):
        file.write(data)
        file.flush()
        with options.opened([file.name], {}) as feed:
            for _, block in itertools.islice(feed.rows(), 20):
                assert block.values.shape == (len(block.rows), len(block.names))


def file_seeds():
    exports = sorted(path for path in (DATA / "exports").rglob("*.*") if path.suffix != ".json")
    rows = [{"time": 1_700_000_000 + i, "a": {"b": i}, "unit": "x"} for i in range(9)]
    series = {"metric": {"__name__": "up"}, "values": [[1_700_000_000 + i, "1"] for i in range(9)]}
    answer = {"status": "success", "data": {"resultType": "matrix", "result": [series]}}
    texts = ["\n".join(map(json.dumps, rows)), json.dumps(rows), json.dumps(answer)]
    heads = [p.read_bytes()[: 9000 if p.suffix in (".zip", ".xlsx") else 1500] for p in exports]
    return heads + [text.encode() for text in texts]


def messages(data):
    for layout in _LAYOUTS:
        host = Host(plan_for(layout=layout))
        for i, line in enumerate(data.splitlines()[:4]):
            with suppress(BadRecord):
                host.receive("key", decode(line), 1000 * i)
            with suppress(BadRecord):
                for fields in fields_in(line, "flow" if i % 2 else None, layout):
                    host.receive("key", fields, 1000 * i)
        host.to_bytes()


def message_seeds():
    seeds = [
        {"time": "2024-03-01T10:00:00Z", "unit": "a", "flow": 1.5, "valve": "ON", "n": [1, "2K"]},
        {"ts": 1_700_000_000_000, "name": "flow", "value": "3,5"},
        {"timestamp": "3/14/2024 1:05:09 PM CDT", "a": {"b": None}, "c": True},
        {"name": "cpu", "tags": {"host": "h"}, "fields": {"idle": 3}, "timestamp": 1_700_000_000},
        {"streamdpc": "accept", "key": "key", "incident": "abc"},
        21.5,
    ]
    return [f"{json.dumps(a)}\n{json.dumps(b)}".encode() for a in seeds for b in (a, seeds[0])]


def conditions(data):
    try:
        condition = Condition(data.decode(errors="replace"))
    except ValueError:
        return
    readings = dict.fromkeys(condition.names, np.array([0.0, np.nan, 7.0]))
    assert condition.holds(readings, 3, False).shape == (3,)


def condition_seeds():
    return [b"speed < 5", b"a.b >= -1e3 and 'T, C' != 0", b'"x y" == 1 or z > .5 and w <= 2']


def state(data):
    """After a version comes a header for that sample's arrays, and it gets a checksum that fits."""
    version, header = data[:1], data[1:]
    if version in (b"1", b"2", b"3"):
        sample = (DATA / f"format-{version.decode()}" / "detector").read_bytes()
        magic, number, length = _PREFIX.unpack_from(sample)
        body = _PREFIX.pack(magic, number, len(header)) + header
        body += sample[_PREFIX.size + length : -32]
        data = body + hashlib.sha256(body).digest()
    with suppress(StateError):
        DPCDetector._from_bytes(data)


def state_seeds():
    samples = {v: (DATA / f"format-{v}" / "detector").read_bytes() for v in "123"}
    return [samples["1"][:200]] + [
        v.encode() + data[_PREFIX.size :][: _PREFIX.unpack_from(data)[2]]
        for v, data in samples.items()
    ]


TARGETS = {
    "files": (files, file_seeds),
    "messages": (messages, message_seeds),
    "conditions": (conditions, condition_seeds),
    "state": (state, state_seeds),
}
