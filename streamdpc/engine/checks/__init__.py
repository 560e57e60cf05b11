"""The questions that are put to each row. `base.Check` has their common shape."""

from typing import get_args

from streamdpc.engine.checks.common import Common
from streamdpc.engine.checks.drift import Drift
from streamdpc.engine.checks.noise import Noise
from streamdpc.engine.checks.novel import Novel
from streamdpc.engine.checks.season import Season
from streamdpc.engine.checks.shift import Shift
from streamdpc.engine.checks.silent import Silent
from streamdpc.engine.checks.spike import Spike
from streamdpc.engine.checks.stuck import Stuck

# An alarm's reason is the first of these that objects, so the more telling ones come first.
Checks = tuple[Spike, Common, Stuck, Silent, Noise, Shift, Season, Drift, Novel]

CHECKS = get_args(Checks)
NAMES = tuple(check.__name__.lower() for check in CHECKS)
# The order in which users, and saved settings, have always had them.
REASONS = tuple(dict.fromkeys(("spike", "noise", "shift", "drift", "common", *NAMES)))
