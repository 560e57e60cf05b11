"""A seeded, quick version of `benchmarks.fuzz`."""

import random
import re

import pytest

from tests.fuzzing import TARGETS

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
