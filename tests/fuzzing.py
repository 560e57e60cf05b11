"""Our readers, as targets for a fuzzer. Each may refuse its bytes, and do nothing worse."""

import hashlib
import itertools
import json
import struct
import tempfile
import zlib
from contextlib import closing, suppress
from functools import cache
from pathlib import Path

import numpy as np
import zstandard

from streamdpc import DPCDetector, StateError
from streamdpc.engine.intake.condition import Condition
from streamdpc.hosting import FORMAT_VERSION
from streamdpc_connectors import Layout
from streamdpc_connectors.cli import options
from streamdpc_connectors.files.state import RunState
from streamdpc_connectors.live.planning import plan_for
from streamdpc_connectors.mqtt.journal import Journal
from streamdpc_connectors.mqtt.payloads import fields_in
from streamdpc_connectors.streams.errors import BadRecord
from streamdpc_connectors.streams.host import Host
from streamdpc_connectors.streams.messages import decode
from streamdpc_connectors.streams.saved import Saved
from streamdpc_connectors.streams.snapshot import streams_in
from streamdpc_connectors.streams.stream import Stream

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


def _streams(data):
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        RunState({}, {}, {}, Path(file.name))


def _journal(data):
    with tempfile.NamedTemporaryFile() as file, closing(Journal(Path(file.name))) as journal:
        file.write(struct.pack("<II", len(data), zlib.crc32(data)) + data)
        file.flush()
        list(journal.read())


@cache
def _samples():
    """Return each kind of container, with what opens it."""
    latest, layout = DATA / f"format-{FORMAT_VERSION}", Layout(interval="1s")
    body = (latest / "checkpoint.body").read_bytes()
    plan = plan_for(DPCDetector(window_size=100, warmup=60), layout)
    head = (latest / "mqtt_folder/state").read_bytes()
    return [
        *((path.read_bytes(), DPCDetector._from_bytes) for path in sorted(DATA.glob("*/detector"))),
        *((path.read_bytes(), _streams) for path in sorted(DATA.glob("*/state_flag"))),
        (zstandard.decompress(body[4:]), lambda data: Stream.from_bytes(data, layout)),
        (
            head[8:][: int.from_bytes(head[:8], "little")],
            lambda data: Host(plan).restore(Saved(data)),
        ),
    ]


def state(data):
    """A sample's letter is followed by a header for its arrays, and that gets a checksum that fits.

    Anything else is read as it is: as a detector, a snapshot's body, and a frame of a journal.
    """
    if not (data and 0 <= (choice := data[0] - ord("a")) < len(_samples())):
        for read in (DPCDetector._from_bytes, lambda x: [*streams_in([x], Layout())], _journal):
            with suppress(StateError):
                read(data)
        return
    (sample, read), header = _samples()[choice], data[1:]
    magic, number, length = _PREFIX.unpack_from(sample)
    body = _PREFIX.pack(magic, number, len(header)) + header + sample[_PREFIX.size + length : -32]
    with suppress(StateError):
        read(body + hashlib.sha256(body).digest())


def state_seeds():
    frame = zstandard.compress(b"streamdpc" * 9)
    journal = (DATA / f"format-{FORMAT_VERSION}/mqtt_folder/journal").read_bytes()
    plain = [_samples()[0][0][:200], struct.pack("<I", len(frame)) + frame, journal[8:400]]
    return plain + [
        bytes([ord("a") + i]) + data[_PREFIX.size :][: _PREFIX.unpack_from(data)[2]]
        for i, (data, _) in enumerate(_samples())
    ]


TARGETS = {
    "files": (files, file_seeds),
    "messages": (messages, message_seeds),
    "conditions": (conditions, condition_seeds),
    "state": (state, state_seeds),
}
