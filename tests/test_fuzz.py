"""A seeded, quick version of `benchmarks.fuzz`."""

import random
import re

import pytest

from streamdpc._archive import StateError, unpack
from streamdpc.engine.feed import Feed
from streamdpc.engine.settings import Settings
from tests.fuzzing import DATA, TARGETS

ODD = [b"", b"-1", b"0", b"1e999", b"9" * 30, b"null", b"[]", b"{}", b'"', b"\n", b"\0", b"\xff"]


def mutated(data, rng):
    for _ in range(rng.randint(1, 3)):
        words = list(re.finditer(rb"\w+|\W", data)) or [re.match(b"", b"")]
        start, stop = rng.choice(words).span()
        data = data[:start] + rng.choice([*ODD, rng.choice(words)[0]]) + data[stop:]
    return data


@pytest.mark.parametrize("name", TARGETS)
def test_odd_bytes_are_read_or_refused(name):
    (target, seeds), rng = TARGETS[name], random.Random(0)
    for seed in rng.choices(seeds(), k=300):
        target(mutated(seed, rng))


@pytest.mark.parametrize("version", "23")
@pytest.mark.parametrize("lost", ["model.sensors.newest", "model.scaling.columns"])
def test_state_without_its_indices_is_refused(version, lost):
    values, arrays = unpack("detector", (DATA / f"format-{version}" / "detector").read_bytes())
    del arrays[lost]
    with pytest.raises(StateError, match="does not fit its channels"):
        Feed.__new__(Feed)._open(
            int(version), Settings.from_plain(values["settings"]), values, arrays
        )
