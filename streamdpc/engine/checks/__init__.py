"""The questions that are put to each row. `base.Check` has their common shape."""

from typing import get_args

from streamdpc.engine.checks.noise import Noise
from streamdpc.engine.checks.shift import Shift
from streamdpc.engine.checks.spike import Spike

Checks = tuple[Spike, Noise, Shift]

CHECKS = get_args(Checks)
NAMES = tuple(check.__name__.lower() for check in CHECKS)
